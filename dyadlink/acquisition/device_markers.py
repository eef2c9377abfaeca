"""Times a device's own markers by their samples, once the sample clock has timed those."""

import bisect
import heapq
import itertools
from collections import deque
from collections.abc import Sequence

import numpy as np

from dyadlink.hardware.device import DeviceMarker
from dyadlink.signals import Floats

# A marker that is further than this from the samples that it came with counts from another origin.
MAX_DISTANCE_S = 60.0


class DeviceMarkers:
    """A queue of markers that wait for the times of their samples.

    Samples are numbered as the device took them, so the lost ones count too.
    """

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._max_distance = MAX_DISTANCE_S * sfreq  # in samples
        self._n_received = 0
        self._n_timed = 0
        # A heap of (sample, order of arrival, text).
        self._waiting: list[tuple[float, int, str]] = []
        self._order = itertools.count()
        # The first sample's number and all the times of each recent block.
        self._blocks: deque[tuple[int, Floats]] = deque()

    def add_reading(self, markers: Sequence[DeviceMarker], lost: int, n_samples: int) -> int:
        """Counts the samples of the device's next reading, and queues its markers.

        Returns how many markers were stray: too far from the reading to be right. Those are put at
        its first sample.
        """
        first = self._n_received + lost
        self._n_received = first + n_samples
        n_stray = 0
        for sample, text in markers:
            is_near = abs(sample) <= n_samples + self._max_distance
            if not is_near:
                n_stray += 1
            position = first + sample if is_near else first
            heapq.heappush(self._waiting, (position, next(self._order), text))
        return n_stray

    def add_times(self, times_s: Floats, lost: int) -> None:
        """Adds the times of the next consecutive samples, which follow `lost` missing ones."""
        oldest_needed = self._n_timed - 1 - self._max_distance
        while len(self._blocks) > 1 and self._blocks[1][0] < oldest_needed:
            self._blocks.popleft()
        first = self._n_timed + lost
        self._blocks.append((first, times_s))
        self._n_timed = first + len(times_s)

    def skip_untimed(self) -> None:
        """Gives up the samples that wait for their times. Their markers are timed as lost ones'."""
        self._n_timed = self._n_received

    def drain(self) -> list[tuple[float, str]]:
        """Removes the markers whose samples have been timed, and returns each time and text."""
        due = []
        while self._blocks and self._waiting and self._waiting[0][0] <= self._n_timed - 1:
            sample, _, text = heapq.heappop(self._waiting)
            due.append((self._time_of(sample), text))
        return due

    def _time_of(self, sample: float) -> float:
        """A sample that is lost or fractional is timed from a neighbour, at the nominal rate."""
        after = bisect.bisect_right(self._blocks, sample, key=lambda block: block[0])
        first, times_s = self._blocks[max(0, after - 1)]
        nearest = int(np.clip(int(sample - first), 0, len(times_s) - 1))
        return float(times_s[nearest]) + (sample - first - nearest) / self._sfreq
