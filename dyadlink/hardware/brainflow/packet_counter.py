"""Counts the samples that a board has lost, from the numbers on its packets."""

import math
from collections.abc import Iterable
from typing import NamedTuple

# A counter that is out of step in more than this share of a stretch counts something else.
MAX_ODD_SHARE = 0.5
STRETCH_PACKETS = 50


class Counting(NamedTuple):
    """A packet has `samples` samples, and a number `step` above the last, modulo `wrap`."""

    step: int
    wrap: int
    samples: int = 1


class PackageCounter:
    """It cannot see a whole turn of the counter. The stamps show that."""

    def __init__(self, counting: Counting) -> None:
        self._counting = counting
        self._last: float | None = None
        self._packets = 0
        self._odd = 0
        self.is_believed = True

    def lost_before(self, numbers: Iterable[float]) -> dict[int, int]:
        """Takes the packet number of each new sample. Gives the losses by the sample after each."""
        step, wrap, samples = self._counting
        lost = {}
        for at, number in enumerate(numbers):  # so few at a time that NumPy would cost more
            ahead = 0 if self._last is None else (number - self._last) % wrap
            self._last, self._packets = number, self._packets + (ahead > 0)
            if ahead > step:
                lost[at] = (math.ceil(ahead / step) - 1) * samples
        self._odd += len(lost)
        if self._packets >= STRETCH_PACKETS:
            self.is_believed = self._odd <= MAX_ODD_SHARE * self._packets
            self._packets = 0
            self._odd = 0
        return lost if self.is_believed else {}
