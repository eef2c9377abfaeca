"""Puts one site's own signals on the grid, live and in a replay alike."""

from collections.abc import Mapping

from dyadlink.analysis_online.envelope import Envelope
from dyadlink.analysis_online.grid import Gridder
from dyadlink.config import Session, pick_channels
from dyadlink.signals import ENVELOPE, Block, GridBlock, GridLayout, Layout, Signal


class SiteGrid:
    """`layout` is what the site contributes. Of `sounds`, it takes those that the engine uses."""

    def __init__(
        self, session: Session, site: str, amplifiers: Mapping[str, Layout], sounds: list[Signal]
    ) -> None:
        self._hop = session.analysis.hop
        self.layout: GridLayout = {}
        self._brains: dict[str, list[tuple[list[int], Gridder]]] = {name: [] for name in amplifiers}
        self._envelopes: dict[Signal, Envelope] = {}
        for name, participant in session.participants.items():
            if participant.site == site and participant.amplifier is not None:
                signal, source = Signal("brain", name), amplifiers[participant.amplifier]
                picks = pick_channels(session, name, source.channels)
                self.layout[signal] = tuple(source.channels[at] for at in picks)
                gridder = Gridder(signal, source.sfreq, self._hop)
                self._brains[participant.amplifier].append((picks, gridder))
        for signal in sounds:
            is_spoken = signal.kind == "spoken" and signal.participant in session.participants
            if is_spoken or Signal("brain", signal.participant) in self.layout:
                self.layout[signal] = ENVELOPE

    def brain(self, amplifier: str, block: Block | None) -> list[GridBlock]:
        """Takes an amplifier's next block, stamped in session time, or None at its end."""
        done = []
        for picks, gridder in self._brains[amplifier]:
            if block is None:
                done += gridder.finish()
            else:
                done += gridder.push(Block(block.data[picks], block.times_s))
        return done

    def sound(self, signal: Signal, sfreq: float, block: Block) -> list[GridBlock]:
        if signal not in self.layout:
            return []
        if signal not in self._envelopes:
            self._envelopes[signal] = Envelope(signal, sfreq, self._hop)
        return self._envelopes[signal].push(block)

    def finish_sounds(self) -> list[GridBlock]:
        return [block for envelope in self._envelopes.values() for block in envelope.finish()]


def whole_layout(session: Session, parts: list[GridLayout]) -> GridLayout:
    """Every site's signals, in the order of the participants, and so the same at every site."""
    order = list(session.participants)
    signals = [entry for part in parts for entry in part.items()]
    return dict(sorted(signals, key=lambda entry: order.index(entry[0].participant)))
