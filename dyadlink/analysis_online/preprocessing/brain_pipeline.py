"""One participant's way from an amplifier's samples to clean points on the grid."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from dyadlink.analysis_online.preprocessing.amplitude_baseline import stuck
from dyadlink.analysis_online.preprocessing.artifacts import ArtifactRejector
from dyadlink.analysis_online.preprocessing.resample import GridResampler
from dyadlink.analysis_online.preprocessing.spatial_setup import SpatialFilterChain, listed
from dyadlink.config import Analysis
from dyadlink.config.cleaning import Cleaning
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.signals import Block, GridBlock, Layout, Signal

MAX_UNCLEANED = 16


class BrainGrid:
    """Of the channels in `source`, `picks` are the participant's and `foreign` someone else's.

    `channels` are those that reach the grid. `uncleaned` has their last blocks as they were before
    cleaning, for the monitor to take.
    """

    def __init__(
        self,
        participant: str,
        cleaning: Cleaning,
        source: Layout,
        picks: Sequence[int],
        foreign: Sequence[int],
        analysis: Analysis,
        notices: Notices,
    ) -> None:
        self.signal = Signal("brain", participant)
        self._source = source
        self._notices = notices
        try:
            self._montage = montage = SpatialFilterChain(cleaning, source.channels, picks, foreign)
        except DyadlinkError as error:
            raise DyadlinkError(f"Cleaning of {participant}: {error}") from None
        for remark in montage.remarks:
            notices.warning(
                Code.CLEANING_REMARK,
                f"Cleaning of {participant}: {remark}",
                participant=participant,
            )
        if above := [name for name, (_, hz) in analysis.bands.items() if hz > source.sfreq / 2]:
            notices.warning(
                Code.BAND_ABOVE_NYQUIST,
                f"{participant} is sampled at {source.sfreq:g} Hz and holds nothing above half of "
                f"that, so the values in {listed(above)} mislead.",
                "Raise the rate, or change the bands.",
                participant=participant,
            )
        hop = analysis.hop
        read = [source.channels[row] for row in montage.rows]
        self.channels = tuple(read[: montage.n_kept])
        self._rows = np.array(montage.rows)
        self._bad = np.array([montage.is_bad(row) for row in montage.rows])
        self._gridder = GridResampler(self.signal, source.sfreq, hop, cleaning.line_hz, stuck)
        types = [channel.type for channel in read]
        self._cleaner = ArtifactRejector(
            types, montage.n_kept, montage.steps, cleaning.artifact_ratio, hop
        )
        self._told = np.zeros(len(read), dtype=bool)
        self.uncleaned: deque[GridBlock] = deque(maxlen=MAX_UNCLEANED)

    def push(self, block: Block) -> list[GridBlock]:
        """Takes all of the amplifier's channels, stamped in session time."""
        return self._clean(self._gridder.push(Block(block.data[self._rows], block.times_s)))

    def finish(self) -> list[GridBlock]:
        return self._clean(self._gridder.finish())

    def _clean(self, blocks: list[GridBlock]) -> list[GridBlock]:
        for block in blocks:
            kept = block.data[: len(self.channels)].astype(np.float32)
            self.uncleaned.append(GridBlock(block.signal, block.index, kept))
            block.data[self._bad] = np.nan
        cleaned = [self._cleaner.push(block) for block in blocks]
        if blocks and ((lasting := self._cleaner.lasting & ~self._bad) != self._told).any():
            self._told = lasting
            self._tell(self._rows[lasting].tolist())
        return cleaned

    def _tell(self, rows: list[int]) -> None:
        who = self.signal.participant
        references = self._montage.references
        all_clear = None if rows else f"All channels of {who} are in use again."
        for code in (Code.NO_USABLE_CHANNEL, Code.CHANNELS_EXCLUDED):
            self._notices.clear_alarm(code, all_clear, participant=who)
        if not rows:
            return
        if len(rows) == np.count_nonzero(~self._bad):
            self._notices.raise_alarm(
                Code.NO_USABLE_CHANNEL,
                f"No channel of {who} can be analysed: for some seconds the data have been "
                "missing, flat or far too large.",
                "Check the amplifier and its cables, or the file.",
                participant=who,
            )
            return
        names = listed([self._source.channels[row].name for row in rows])
        text = f"Left out of the analysis of {who} as flat, saturated or very noisy: {names}."
        if references and set(references) <= set(rows):
            text += " The reference is among them, so the rest keep the amplifier's own."
        remedy = "Check the sensors, or list them as bad_channels."
        self._notices.raise_alarm(Code.CHANNELS_EXCLUDED, text, remedy, participant=who)
