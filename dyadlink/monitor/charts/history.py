"""A whole session's time courses and markers, in a memory that does not grow with its length."""

import bisect
import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_online.summary.accumulators import BinnedMean
from dyadlink.analysis_online.summary.blocks import (
    MAX_PENDING_BOUNDARIES,
    BlockRules,
    MarkedBlock,
    find_blocks,
)
from dyadlink.signals import Floats

# With the default hop, a bin is a quarter of a second for the first hour, and a second at four.
MAX_BINS = 16_384
FIRST_BIN_S = 0.25
# A large group has thousands of columns, and gets fewer bins. A cell takes 8 bytes.
MAX_CELLS = 4_000_000
MIN_BINS = 256
# In hops. It allows for rounding in a time that falls exactly on a hop's end.
ROUNDING = 1e-6

MAX_MARKERS = 20_000
# Dropping many at once makes it rare.
DROPPED_AT_ONCE = MAX_MARKERS // 10
MAX_MARKER_CHARACTERS = 120


class TimeCourses:
    """The numbers of every window so far, averaged in time bins that widen as the session goes on.

    A window is one row of numbers, whose columns `ChartSchema` describes.
    """

    def __init__(self, n_columns: int, hop_s: float) -> None:
        n_bins = min(MAX_BINS, MAX_CELLS // max(1, n_columns))
        n_bins = max(MIN_BINS, n_bins - n_bins % 2)
        hops_per_bin = max(1, round(FIRST_BIN_S / hop_s))
        self._bins = BinnedMean(n_bins, (n_columns,), hops_per_bin, np.float32)
        self._hop_s = hop_s
        self._last_hop = -1

    def add(self, end_s: float, row: Floats) -> None:
        """Takes the windows in time order. A repeat is ignored, and a missing one leaves a gap."""
        hop = self._hop_ending_at(end_s)
        if hop > self._last_hop:
            self._bins.add(hop, row)
            self._last_hop = hop

    def read(
        self, columns: list[int], start_s: float, stop_s: float, max_points: int
    ) -> tuple[Floats, Floats]:
        """Returns about `max_points` or fewer times in seconds, and means as (columns, times).

        A point is NaN unless more than half of its windows had a value.
        """
        hops_per_bin = self._bins.bin_width
        first_bin = max(0, self._hop_ending_at(start_s)) // hops_per_bin
        stop_bin = min(self._hop_ending_at(stop_s), self._last_hop) // hops_per_bin + 1
        if stop_bin <= first_bin:
            return np.zeros(0), np.zeros((len(columns), 0))

        # A point pools a power of two of bins, and begins at a multiple of that. So it stays in
        # place from one reading to the next, and the lines do not flicker.
        least_pool_size = max(1, (stop_bin - first_bin) / max_points)
        pool_size = 2 ** math.ceil(math.log2(least_pool_size))
        first_bin -= first_bin % pool_size
        means, counts = self._bins.pooled(slice(first_bin, stop_bin), pool_size, columns)

        first_hops = np.arange(first_bin, stop_bin, pool_size) * hops_per_bin
        last_stop_hop = min(stop_bin * hops_per_bin, self._last_hop + 1)
        stop_hops = np.append(first_hops[1:], last_stop_hop)
        # The window of hop n ends at n + 1 hops.
        times_s = (first_hops + stop_hops + 1) / 2 * self._hop_s
        n_windows = stop_hops - first_hops
        has_most_windows = n_windows < 2 * counts.T
        return times_s, np.where(has_most_windows, means.T, np.nan)

    def _hop_ending_at(self, end_s: float) -> int:
        """Returns the number, from 0, of the last hop that has ended by then."""
        return math.floor(end_s / self._hop_s + ROUNDING) - 1


class BlockHistory:
    """A session's experimental blocks, the open one included, from the latest of their markers."""

    def __init__(self, rules: BlockRules) -> None:
        self._rules = rules
        self._markers: deque[tuple[float, str]] = deque(maxlen=MAX_PENDING_BOUNDARIES)
        self._blocks: list[MarkedBlock] | None = []  # None until they are found again

    def add_marker(self, time_s: float, text: str) -> None:
        if self._rules.boundary(time_s, text):
            self._markers.append((time_s, text))
            self._blocks = None

    def spans_between(self, start_s: float, stop_s: float) -> list[tuple[float, float, int]]:
        """Returns the start, end and block's number of each span, cut to those two times."""
        if self._blocks is None:
            self._blocks = find_blocks(self._markers, self._rules, math.inf)
        return [
            (max(start_s, span_start_s), min(stop_s, span_end_s), block.number)
            for block in self._blocks
            for span_start_s, span_end_s in block.spans
            if span_start_s < stop_s and span_end_s > start_s
        ]


class ChartMarker(NamedTuple):
    """A marker as a time course shows it."""

    time_s: float
    text: str
    site: str


class MarkerHistory:
    """A session's markers, sorted by time. Beyond `MAX_MARKERS`, some old ones are dropped."""

    def __init__(self) -> None:
        self._markers: list[ChartMarker] = []

    def add(self, time_s: float, text: str, site: str) -> None:
        if len(text) > MAX_MARKER_CHARACTERS:
            text = text[: MAX_MARKER_CHARACTERS - 1] + "…"
        bisect.insort(self._markers, ChartMarker(time_s, text, site))
        if len(self._markers) > MAX_MARKERS:
            self._drop_some()

    def between(self, start_s: float, stop_s: float) -> list[ChartMarker]:
        first = bisect.bisect_left(self._markers, start_s, key=lambda marker: marker.time_s)
        stop = bisect.bisect_right(self._markers, stop_s, key=lambda marker: marker.time_s)
        return self._markers[first:stop]

    def _drop_some(self) -> None:
        """Drops the oldest with the commonest text, which matter less than the start of a block.

        If no text is that common, it drops the oldest of all.
        """
        texts = [marker.text for marker in self._markers]
        commonest, count = Counter(texts).most_common(1)[0]
        if count < DROPPED_AT_ONCE:
            del self._markers[:DROPPED_AT_ONCE]
            return
        indices = [index for index, text in enumerate(texts) if text == commonest]
        dropped = set(indices[:DROPPED_AT_ONCE])
        self._markers = [one for index, one in enumerate(self._markers) if index not in dropped]
