"""Resamples one site's own signals to the common 128 Hz time grid, live and in a replay alike."""

from collections import defaultdict
from typing import NamedTuple

from dyadlink.analysis_online.preprocessing.brain_pipeline import BrainGrid
from dyadlink.analysis_online.preprocessing.spatial import FittedFilters
from dyadlink.analysis_online.speech.envelope import Envelope, audio_channels
from dyadlink.analysis_online.trf.warm_start import starting_weights
from dyadlink.config import Analysis, Session
from dyadlink.config.cleaning import Cleaning
from dyadlink.notices import Notices
from dyadlink.signals import Block, GridBlock, GridLayout, Layout, Signal


class BrainSetup(NamedTuple):
    """How one participant's EEG or MEG is taken from an amplifier, and cleaned."""

    participant: str
    amplifier: str
    source: Layout  # all of the amplifier's channels, and its rate
    picks: list[int]  # the participant's channels among those
    cleaning: Cleaning
    fitted: FittedFilters


class SiteGrid:
    """The preprocessing of one site: a `BrainGrid` per participant, an `Envelope` per audio signal.

    `acquisition.spatial_files.open_site_grid` makes one from a session file. `layout` lists what
    the site puts on the grid.

    All methods belong to one thread: in a live session, the daemon's main thread.
    """

    def __init__(
        self,
        analysis: Analysis,
        brains: list[BrainSetup],
        audio_signals: list[Signal],
        notices: Notices,
    ) -> None:
        self._hop = analysis.hop
        self._mel = analysis.trf.mel
        self.layout: GridLayout = {}

        self._brains: dict[str, list[BrainGrid]] = defaultdict(list)  # by amplifier
        for setup in brains:
            brain = _brain_grid(setup, brains, analysis, notices)
            self._brains[setup.amplifier].append(brain)
            self.layout[brain.signal] = brain.channels

        # Each is made with its first block, which tells the sampling rate.
        self._envelopes: dict[Signal, Envelope] = {}
        for signal in audio_signals:
            self.layout[signal] = audio_channels(self._mel)

        # Called for its error: it refuses a TRF of other channels before the session starts.
        starting_weights(analysis.trf, self.layout)

    def push_brain(self, amplifier: str, block: Block) -> list[GridBlock]:
        """Takes an amplifier's next samples, in session time. Returns the finished grid blocks."""
        return [done for brain in self._brains[amplifier] for done in brain.push(block)]

    def finish_brain(self, amplifier: str) -> list[GridBlock]:
        """Returns an amplifier's last grid blocks, after its last samples have been pushed."""
        return [done for brain in self._brains[amplifier] for done in brain.finish()]

    def source_rows(self, amplifier: str) -> dict[Signal, list[int]]:
        """Returns, for each signal that comes from an amplifier, its channels among that one's."""
        return {brain.signal: brain.source_rows for brain in self._brains[amplifier]}

    def push_audio(self, signal: Signal, sfreq: float, block: Block) -> list[GridBlock]:
        """Takes (1, samples) of audio, in session time. Returns the finished grid blocks."""
        if signal not in self.layout:
            return []
        if signal not in self._envelopes:
            self._envelopes[signal] = Envelope(signal, sfreq, self._hop, self._mel)
        return self._envelopes[signal].push(block)

    def finish_audio(self) -> list[GridBlock]:
        """Returns the last grid blocks of every audio signal."""
        return [done for envelope in self._envelopes.values() for done in envelope.finish()]


def merge_layouts(session: Session, layouts: list[GridLayout]) -> GridLayout:
    """Returns all sites' signals in the order of the participants, and so alike at every site."""
    order = list(session.participants)
    entries = [entry for layout in layouts for entry in layout.items()]
    return dict(sorted(entries, key=lambda entry: order.index(entry[0].participant)))


def _brain_grid(
    setup: BrainSetup, all_setups: list[BrainSetup], analysis: Analysis, notices: Notices
) -> BrainGrid:
    # The channels of the other participants on the same amplifier.
    foreign = [
        row
        for other in all_setups
        if other.amplifier == setup.amplifier and other is not setup
        for row in other.picks
    ]
    return BrainGrid(
        setup.participant,
        setup.cleaning,
        setup.source,
        setup.picks,
        foreign,
        analysis,
        notices,
        setup.fitted,
    )
