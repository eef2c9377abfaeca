"""Gives a device's own markers the time of their sample, once the sample clock has decided it."""

import bisect
import heapq
import itertools
from collections import deque

import numpy as np

from dyadlink.signals import Floats

# A marker that is further than this from the samples that it came with counts from elsewhere.
REACH_S = 60.0


class DeviceMarkers:
    """Samples are numbered as the device took them, so the lost ones count."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self.reach = REACH_S * sfreq
        self._waiting: list[tuple[float, int, str]] = []
        self._order = itertools.count()
        self._runs: deque[tuple[int, Floats]] = deque()
        self._last = -np.inf

    def add(self, sample: float, text: str) -> None:
        heapq.heappush(self._waiting, (sample, next(self._order), text))

    def follow(self, first: int, times_s: Floats) -> None:
        """Takes the times of an unbroken run of samples."""
        while len(self._runs) > 1 and self._runs[1][0] < self._last - self.reach:
            self._runs.popleft()
        self._runs.append((first, times_s))
        self._last = first + len(times_s) - 1

    def take(self) -> list[tuple[float, str]]:
        """The time and the text of each marker whose sample has been dated."""
        due = []
        while self._waiting and self._waiting[0][0] <= self._last:
            sample, _, text = heapq.heappop(self._waiting)
            at = bisect.bisect_right(self._runs, sample, key=lambda run: run[0])
            first, times_s = self._runs[max(0, at - 1)]
            nearest = min(max(0, int(sample - first)), len(times_s) - 1)
            due.append((float(times_s[nearest]) + (sample - first - nearest) / self._sfreq, text))
        return due
