"""Puts one sender's packets back in order, for a site that records them without playing them."""

from dyadlink.streaming.audio.packet import Packet

# A packet that others have overtaken by this much is given up. TCP has tried twice by then.
MAX_WAIT_S = 1.0
# The very first packet can be overtaken too, but only by its neighbours.
FIRST_WAIT_S = 0.1


class ReorderBuffer:
    def __init__(self) -> None:
        self._run: int | None = None
        self._next: int | None = None
        self._held: dict[int, Packet] = {}

    def add(self, packet: Packet) -> list[Packet]:
        """Gives the packets whose turn has come."""
        due = []
        if packet.run != self._run:
            due = self.flush()
            self._run = packet.run
            self._next = None
        if self._next is None or packet.first >= self._next:
            self._held[packet.first] = packet
        while self._held:
            first = min(self._held)
            wait_s = FIRST_WAIT_S if self._next is None else MAX_WAIT_S
            if first != self._next and packet.first - first < wait_s * packet.sfreq:
                break
            due.append(self._held.pop(first))
            self._next = first + due[-1].sound.shape[1]
        return due

    def flush(self) -> list[Packet]:
        """Gives all that waits, because nothing more will come."""
        held = self._held
        self._held = {}
        return [held[first] for first in sorted(held)]
