"""Counts the samples that a board has lost, from the sequence numbers of its packets."""

import math
from collections.abc import Iterable
from typing import NamedTuple

# A counter that jumps in more than this fraction of a window's packets counts something else.
MAX_JUMP_FRACTION = 0.5
WINDOW_PACKETS = 50


class PacketNumbering(NamedTuple):
    """How a board numbers its packets: each has `samples`, and adds `step`, modulo `wrap`."""

    step: int
    wrap: int
    samples: int = 1


class PacketCounter:
    """Finds gaps in the sequence numbers. A loss of a full `wrap` shows only in the timestamps."""

    def __init__(self, numbering: PacketNumbering) -> None:
        self._numbering = numbering
        self._last_number: float | None = None
        # In the current window.
        self._n_packets = 0
        self._n_jumps = 0
        self.is_reliable = True

    def lost_before(self, numbers: Iterable[float]) -> dict[int, int]:
        """Takes the packet number of each new sample.

        Returns how many samples were lost, by the index of the sample that follows each loss.
        """
        step, wrap, samples = self._numbering
        lost = {}
        for index, number in enumerate(numbers):  # so few at a time that NumPy would cost more
            advance = 0 if self._last_number is None else (number - self._last_number) % wrap
            self._last_number = number
            if advance > 0:
                self._n_packets += 1
            if advance > step:
                lost[index] = (math.ceil(advance / step) - 1) * samples
        self._n_jumps += len(lost)
        if self._n_packets >= WINDOW_PACKETS:
            self.is_reliable = self._n_jumps <= MAX_JUMP_FRACTION * self._n_packets
            self._n_packets = 0
            self._n_jumps = 0
        return lost if self.is_reliable else {}
