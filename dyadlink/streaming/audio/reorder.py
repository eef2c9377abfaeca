"""Puts one sender's packets back in order, for a site that records them without playing them."""

from dyadlink.streaming.audio.packet import Packet

# A packet that others have overtaken by this much is given up. TCP has tried twice by then.
MAX_WAIT_S = 1.0
# The very first packet can be overtaken too, but only by its neighbours.
FIRST_WAIT_S = 0.1


class ReorderBuffer:
    """Holds packets back until those before them have come, or have been given up."""

    def __init__(self) -> None:
        self._instance_id: int | None = None
        self._next_frame: int | None = None
        # By their first frames.
        self._held: dict[int, Packet] = {}

    def add(self, packet: Packet) -> list[Packet]:
        """Returns the packets that are now due, in order."""
        due = []
        if packet.instance_id != self._instance_id:
            due = self.flush()
            self._instance_id = packet.instance_id
            self._next_frame = None
        if self._next_frame is None or packet.first_frame >= self._next_frame:
            self._held[packet.first_frame] = packet
        while self._held:
            first_frame = min(self._held)
            wait_s = FIRST_WAIT_S if self._next_frame is None else MAX_WAIT_S
            has_waited = packet.first_frame - first_frame >= wait_s * packet.sfreq
            if first_frame != self._next_frame and not has_waited:
                break
            oldest = self._held.pop(first_frame)
            self._next_frame = first_frame + oldest.audio.shape[1]
            due.append(oldest)
        return due

    def flush(self) -> list[Packet]:
        """Returns all that is held, in order, because nothing more will come."""
        held = self._held
        self._held = {}
        return [held[first_frame] for first_frame in sorted(held)]
