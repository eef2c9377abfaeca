"""Puts one site's own signals on the grid, live and in a replay alike."""

from collections.abc import Mapping

from dyadlink.analysis_online.preprocessing.brain_pipeline import BrainGrid
from dyadlink.analysis_online.speech.envelope import Envelope, audio_channels
from dyadlink.analysis_online.trf.warm_start import starting_weights
from dyadlink.config import Session, pick_channels
from dyadlink.notices import Notices
from dyadlink.runtime.threads import drain
from dyadlink.signals import Block, GridBlock, GridLayout, Layout, Signal


class SiteGrid:
    """`layout` is what the site contributes. Of `sounds`, it takes those that the engine uses."""

    def __init__(
        self,
        session: Session,
        site: str,
        amplifiers: Mapping[str, Layout],
        sounds: list[Signal],
        notices: Notices | None = None,
    ) -> None:
        self._hop = session.analysis.hop
        self._mel = session.analysis.trf.mel
        self.layout: GridLayout = {}
        self._brains = {
            name: _wearers(session, site, name, source, notices or Notices())
            for name, source in amplifiers.items()
        }
        self.layout |= {b.signal: b.channels for brains in self._brains.values() for b in brains}
        self._envelopes: dict[Signal, Envelope] = {}
        for signal in sounds:
            is_spoken = signal.kind == "spoken" and signal.participant in session.participants
            if is_spoken or Signal("brain", signal.participant) in self.layout:
                self.layout[signal] = audio_channels(self._mel)
        # Refuses a TRF of other channels before the session starts.
        starting_weights(session.analysis.trf, self.layout)

    def push_brain(self, amplifier: str, block: Block) -> list[GridBlock]:
        """Takes an amplifier's next samples, in session time. Returns the finished grid blocks."""
        return [done for brain in self._brains[amplifier] for done in brain.push(block)]

    def finish_brain(self, amplifier: str) -> list[GridBlock]:
        """Returns an amplifier's last grid blocks, after its last samples have been pushed."""
        return [done for brain in self._brains[amplifier] for done in brain.finish()]

    def drain_uncleaned(self) -> list[GridBlock]:
        """The brains' new blocks as they were before cleaning."""
        return [
            b for brains in self._brains.values() for one in brains for b in drain(one.uncleaned)
        ]

    def push_audio(self, signal: Signal, sfreq: float, block: Block) -> list[GridBlock]:
        if signal not in self.layout:
            return []
        if signal not in self._envelopes:
            self._envelopes[signal] = Envelope(signal, sfreq, self._hop, self._mel)
        return self._envelopes[signal].push(block)

    def finish_sounds(self) -> list[GridBlock]:
        return [block for envelope in self._envelopes.values() for block in envelope.finish()]


def _wearers(
    session: Session, site: str, amplifier: str, source: Layout, notices: Notices
) -> list[BrainGrid]:
    picks = {
        name: pick_channels(session, name, source.channels)
        for name, participant in session.participants.items()
        if (participant.site, participant.amplifier) == (site, amplifier)
    }
    brains = []
    for name, own in picks.items():
        foreign = [row for other in picks if other != name for row in picks[other]]
        cleaning = session.participants[name].cleaning
        brains.append(BrainGrid(name, cleaning, source, own, foreign, session.analysis, notices))
    return brains


def merge_layouts(session: Session, parts: list[GridLayout]) -> GridLayout:
    """Every site's signals, in the order of the participants, and so the same at every site."""
    order = list(session.participants)
    signals = [entry for part in parts for entry in part.items()]
    return dict(sorted(signals, key=lambda entry: order.index(entry[0].participant)))
