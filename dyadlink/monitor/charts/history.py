"""A whole session's time courses and markers, in a memory that does not grow with its length."""

import bisect
import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from dyadlink.signals import Floats

# With the usual hop, a step is a quarter of a second for the first hour, and a second at four.
MAX_STEPS = 16_384
FIRST_STEP_S = 0.25
# A large group has thousands of columns, and gets fewer steps. A cell takes 8 bytes.
MAX_CELLS = 4_000_000
MAX_MARKERS = 20_000
MAX_MARKER_CHARACTERS = 120


class History:
    """Sums the windows in steps of equal length. When it is full, neighbouring steps are joined."""

    def __init__(self, n_columns: int, hop_s: float) -> None:
        n_steps = max(256, min(MAX_STEPS, MAX_CELLS // max(1, n_columns)) // 2 * 2)
        self._hop_s = hop_s
        self._step = max(1, round(FIRST_STEP_S / hop_s))
        # Written to at once, or the system would hand the memory out over the first hour.
        self._totals, self._counts = np.full((2, n_steps, n_columns), 0, np.float32)
        self._last = -1

    def __getstate__(self) -> tuple[Any, ...]:
        """Leaves out the steps that are yet to come."""
        used = slice(self._last // self._step + 1)
        return self._hop_s, self._step, self._last, self._totals[used], self._counts[used]

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        hop_s, step, last, totals, counts = state
        History.__init__(self, totals.shape[1], hop_s)
        self._step = step
        self._last = last
        self._totals[: len(totals)] = totals
        self._counts[: len(counts)] = counts

    def add(self, end_s: float, row: Floats) -> None:
        """Takes the windows in the order of time. One that never comes leaves a gap."""
        if (hop := self._hop_of(end_s)) <= self._last:
            return
        while hop // self._step >= len(self._totals):
            self._step *= 2
            for sums in (self._totals, self._counts):
                half = len(sums) // 2
                sums[:half] = sums[0::2] + sums[1::2]
                sums[half:] = 0
        known = np.isfinite(row)
        self._totals[hop // self._step] += np.where(known, row, 0)
        self._counts[hop // self._step] += known
        self._last = hop

    def read(
        self, columns: list[int], start_s: float, stop_s: float, max_points: int
    ) -> tuple[Floats, Floats]:
        """Times, and means as (columns, times). A point that lacks most of its windows is NaN."""
        first = max(0, self._hop_of(start_s)) // self._step
        last = min(self._hop_of(stop_s), self._last) // self._step
        if last < first:
            return np.zeros(0), np.zeros((len(columns), 0))
        # Points keep their places from one reading to the next, or the lines would shimmer.
        joined = 2 ** math.ceil(math.log2(max(1, (last + 1 - first) / max_points)))
        first -= first % joined
        starts = np.arange(0, last + 1 - first, joined)
        totals, counts = (
            np.add.reduceat(sums[first : last + 1, columns], starts).T
            for sums in (self._totals, self._counts)
        )
        edges = np.append((first + starts), last + 1) * self._step
        edges[-1] = min(edges[-1], self._last + 1)
        times_s = (edges[:-1] + edges[1:] + 1) / 2 * self._hop_s
        return times_s, totals / np.where(2 * counts > np.diff(edges), counts, np.nan)

    def _hop_of(self, end_s: float) -> int:
        return math.floor(end_s / self._hop_s + 1e-6) - 1


class Mark(NamedTuple):
    time_s: float
    text: str
    site: str


class Marks:
    """The latest markers, in the order of time however they come."""

    def __init__(self) -> None:
        self._marks: list[Mark] = []

    def add(self, time_s: float, text: str, site: str) -> None:
        if len(text) > MAX_MARKER_CHARACTERS:
            text = text[: MAX_MARKER_CHARACTERS - 1] + "…"
        bisect.insort(self._marks, Mark(time_s, text, site))
        if len(self._marks) > MAX_MARKERS:
            # The start of a block is worth more than the commonest code, which goes first.
            texts = [mark.text for mark in self._marks]
            commonest = Counter(texts).most_common(1)[0][0]
            places = [at for at, text in enumerate(texts) if text == commonest]
            spare = MAX_MARKERS // 10
            dropped = set(places[:spare] if len(places) >= spare else range(spare))
            self._marks = [mark for at, mark in enumerate(self._marks) if at not in dropped]

    def between(self, start_s: float, stop_s: float) -> list[Mark]:
        first = bisect.bisect_left(self._marks, start_s, key=lambda mark: mark.time_s)
        stop = bisect.bisect_right(self._marks, stop_s, key=lambda mark: mark.time_s)
        return self._marks[first:stop]
