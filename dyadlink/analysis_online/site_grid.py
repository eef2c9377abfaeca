"""Resamples one site's own signals to the common 128 Hz time grid, live and in a replay alike."""

from collections.abc import Mapping

from dyadlink.analysis_online.preprocessing.brain_pipeline import BrainGrid
from dyadlink.analysis_online.preprocessing.spatial import FittedFilters
from dyadlink.analysis_online.speech.envelope import Envelope, audio_channels
from dyadlink.analysis_online.trf.warm_start import starting_weights
from dyadlink.config import Session, pick_channels
from dyadlink.notices import Notices
from dyadlink.runtime.threads import drain
from dyadlink.signals import Block, GridBlock, GridLayout, Layout, Signal


class SiteGrid:
    """The preprocessing of one site: a `BrainGrid` per participant, an `Envelope` per audio signal.

    `amplifiers` has each amplifier's channels and rate. Of `audio_signals`, only those that the
    engine uses are kept. `fitted` has the participants' SSP and ICA, which
    `acquisition.spatial_files.open_site_grid` reads. `layout` lists what the site puts on the grid.

    All methods belong to one thread: in a live session, the daemon's main thread.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        amplifiers: Mapping[str, Layout],
        audio_signals: list[Signal],
        fitted: Mapping[str, FittedFilters],
        notices: Notices,
    ) -> None:
        self._hop = session.analysis.hop
        self._mel = session.analysis.trf.mel
        self.layout: GridLayout = {}

        self._brains: dict[str, list[BrainGrid]] = {}  # by amplifier
        for amplifier, source in amplifiers.items():
            brains = _brain_grids(session, site, amplifier, source, fitted, notices)
            self._brains[amplifier] = brains
            for brain in brains:
                self.layout[brain.signal] = brain.channels

        # Each is made with its first block, which tells the sampling rate.
        self._envelopes: dict[Signal, Envelope] = {}
        for signal in audio_signals:
            is_voice = signal.kind == "spoken" and signal.participant in session.participants
            has_brain = Signal("brain", signal.participant) in self.layout
            if is_voice or has_brain:
                self.layout[signal] = audio_channels(self._mel)

        # Called for its error: it refuses a TRF of other channels before the session starts.
        starting_weights(session.analysis.trf, self.layout)

    def push_brain(self, amplifier: str, block: Block) -> list[GridBlock]:
        """Takes an amplifier's next samples, in session time. Returns the finished grid blocks."""
        return [done for brain in self._brains[amplifier] for done in brain.push(block)]

    def finish_brain(self, amplifier: str) -> list[GridBlock]:
        """Returns an amplifier's last grid blocks, after its last samples have been pushed."""
        return [done for brain in self._brains[amplifier] for done in brain.finish()]

    def drain_uncleaned(self) -> list[GridBlock]:
        """Returns the new EEG and MEG grid blocks as they were before cleaning."""
        blocks = []
        for brains in self._brains.values():
            for brain in brains:
                blocks += drain(brain.uncleaned)
        return blocks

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


def _brain_grids(
    session: Session,
    site: str,
    amplifier: str,
    source: Layout,
    fitted: Mapping[str, FittedFilters],
    notices: Notices,
) -> list[BrainGrid]:
    """Returns a `BrainGrid` for each participant who is connected to this amplifier."""
    picks = {
        name: pick_channels(session, name, source.channels)
        for name, participant in session.participants.items()
        if participant.site == site and participant.amplifier == amplifier
    }
    brains = []
    for name, own in picks.items():
        foreign = [row for other in picks if other != name for row in picks[other]]
        cleaning = session.participants[name].cleaning
        brains.append(
            BrainGrid(name, cleaning, source, own, foreign, session.analysis, notices, fitted[name])
        )
    return brains
