"""One participant's preprocessing: from an amplifier's samples to clean data on the grid."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from dyadlink.analysis_online.preprocessing.amplitude_baseline import flat_or_saturated
from dyadlink.analysis_online.preprocessing.artifacts import REJECTION_MEMORY_S, ArtifactRejector
from dyadlink.analysis_online.preprocessing.resample import GridResampler
from dyadlink.analysis_online.preprocessing.spatial import NO_FITTED_FILTERS, FittedFilters
from dyadlink.analysis_online.preprocessing.spatial_setup import SpatialFilterChain, first_names
from dyadlink.assessment.amplitude import UNIT_REMEDY, UnitCheck
from dyadlink.channel_names import is_spare_input, two_caps_remark
from dyadlink.config import Analysis
from dyadlink.config.cleaning import Cleaning
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.signals import Block, GridBlock, Layout, Signal


class BrainGrid:
    """Picks a participant's EEG or MEG channels, resamples them to the grid, and cleans them.

    Of the channels in `source`, `picks` are the participant's and `foreign` are someone else's.
    `fitted` holds the contents of the SSP and ICA files that `cleaning` names. Channels that are
    rejected for seconds on end raise an alarm in `notices`.

    Attributes:
        signal: the name of the output on the grid.
        channels: the channels of the output.
        source_rows: the place of each of those in `source`.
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
        fitted: FittedFilters = NO_FITTED_FILTERS,
    ) -> None:
        self.signal = Signal("brain", participant)
        source = _with_chosen_electrodes(source, picks, fitted)
        self._source = source
        self._notices = notices
        try:
            chain = SpatialFilterChain(cleaning, fitted, source.channels, picks, foreign)
        except DyadlinkError as error:
            raise DyadlinkError(f"Cleaning of {participant}: {error}") from None
        self._warn_about_settings(chain.remarks, analysis)

        channels_read = [source.channels[row] for row in chain.rows]
        self.channels = tuple(channels_read[: chain.n_kept])
        if remark := two_caps_remark(self.channels):
            text = f"For {participant}: {remark}"
            notices.warning(Code.AMPLIFIER_REMARK, text, participant=participant)
        self.source_rows = list(chain.rows[: chain.n_kept])
        self._references = chain.references
        # The next three are (channels read,).
        self._rows = np.array(chain.rows)
        self._is_bad = np.array([chain.is_bad(row) for row in chain.rows])
        self._reported = np.zeros(len(channels_read), dtype=bool)
        self._missing_share = 0.0  # of the latest samples, averaged as their rejection is

        self._unit_check = UnitCheck(self.channels, source.sfreq)
        self._resampler = GridResampler(
            self.signal, source.sfreq, analysis.hop, cleaning.line_hz, reject=flat_or_saturated
        )
        types = [channel.type for channel in channels_read]
        self._rejector = ArtifactRejector(
            types, chain.n_kept, chain.steps, cleaning.artifact_ratio, analysis.hop
        )

    def push(self, block: Block) -> list[GridBlock]:
        """Takes all of the amplifier's channels, in session time. Returns the finished blocks."""
        picked = Block(block.data[self._rows], block.times_s)
        self._check_unit(picked)
        self._note_missing(picked)
        return self._clean(self._resampler.push(picked))

    def finish(self) -> list[GridBlock]:
        """Returns the last blocks, after the last samples have been pushed."""
        return self._clean(self._resampler.finish())

    def _check_unit(self, picked: Block) -> None:
        participant = self.signal.participant
        if texts := self._unit_check.push(picked.data[: len(self.channels)]):
            text = f"For {participant}: {' '.join(texts)}"
            self._notices.warning(
                Code.AMPLITUDE_IMPLAUSIBLE, text, UNIT_REMEDY, participant=participant
            )

    def _note_missing(self, picked: Block) -> None:
        memory = REJECTION_MEMORY_S * self._source.sfreq
        ages = np.flatnonzero(np.flip(np.isnan(picked.data).all(axis=0)))  # in samples
        self._missing_share *= math.exp(-len(picked) / memory)
        self._missing_share += float(np.exp(-ages / memory).sum()) / memory

    def _warn_about_settings(self, remarks: list[str], analysis: Analysis) -> None:
        participant = self.signal.participant
        for remark in remarks:
            text = f"Cleaning of {participant}: {remark}"
            self._notices.warning(Code.CLEANING_REMARK, text, participant=participant)
        sfreq = self._source.sfreq
        too_high = [name for name, (_, high_hz) in analysis.bands.items() if high_hz > sfreq / 2]
        if too_high:
            self._notices.warning(
                Code.BAND_ABOVE_NYQUIST,
                f"{participant} is sampled at {sfreq:g} Hz and holds nothing above half of "
                f"that, so the values in {first_names(too_high)} mislead.",
                "Raise the rate, or change the bands.",
                participant=participant,
            )

    def _clean(self, blocks: list[GridBlock]) -> list[GridBlock]:
        if not blocks:
            return []
        cleaned = []
        for block in blocks:
            block.data[self._is_bad] = np.nan
            cleaned.append(self._rejector.push(block))
        excluded = self._rejector.long_rejected & ~self._is_bad
        if (excluded != self._reported).any():
            self._reported = excluded
            self._report_excluded(self._rows[excluded].tolist())
        return cleaned

    def _report_excluded(self, rows: list[int]) -> None:
        """Replaces the alarm about excluded channels. `rows` index the amplifier's channels."""
        participant = self.signal.participant
        all_clear = None if rows else f"All channels of {participant} are in use again."
        for code in (Code.NO_USABLE_CHANNEL, Code.CHANNELS_EXCLUDED):
            self._notices.clear_alarm(code, all_clear, participant=participant)
        if not rows:
            return
        if len(rows) == np.count_nonzero(~self._is_bad):
            self._report_no_channel()
            return
        names = first_names([self._source.channels[row].name for row in rows])
        text = f"Excluded from {participant}'s analysis as flat, saturated or very noisy: {names}."
        if self._references and set(self._references) <= set(rows):
            text += " The reference is among them, so the rest keep the amplifier's own."
        remedy = "Check the sensors, or list them as bad_channels."
        self._notices.raise_alarm(Code.CHANNELS_EXCLUDED, text, remedy, participant=participant)

    def _report_no_channel(self) -> None:
        """A gap is no fault of a file, and an amplifier that leaves one has an alarm of its own."""
        participant = self.signal.participant
        cause = "missing, flat or far too large"
        remedy = "Check the amplifier and its cables, or the file."
        if 2 * self._missing_share > self._rejector.rejected_share:
            cause = "missing, as in a pause, a gap or a span that is marked as bad"
            remedy = ""
        text = (
            f"No channel of {participant} can be analysed: for some seconds the data have been "
            f"{cause}."
        )
        self._notices.raise_alarm(Code.NO_USABLE_CHANNEL, text, remedy, participant=participant)


def _with_chosen_electrodes(source: Layout, picks: Sequence[int], fitted: FittedFilters) -> Layout:
    """Undoes a type by name for a spare input that is picked, and for the EEG of the lab's ICA."""
    ica = fitted.ica
    ica_types = dict(zip(ica.ch_names, ica.ch_types, strict=True)) if ica else {}
    channels = list(source.channels)
    for row, channel in enumerate(channels):
        if not channel.is_typed_by_name or channel.type == "stim":
            continue
        is_picked = row in picks and is_spare_input(channel.name)
        if is_picked or ica_types.get(channel.name) == "eeg":
            channels[row] = replace(channel, type="eeg", is_typed_by_name=False)
    return replace(source, channels=tuple(channels))
