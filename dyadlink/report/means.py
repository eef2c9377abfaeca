"""Sums a session's windows over time, blocks and dialogue states, in bounded memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dyadlink.analysis_online.summary.blocks import MARGIN_S, BlockRules, BlockTimeline, MarkedBlock
from dyadlink.report.timelines import N_BINS
from dyadlink.results.reader import Series, StoredWindow
from dyadlink.signals import Floats, SessionMarker

# Past this many, blocks of one name are taken together; past this many names, the rest are not.
MAX_BLOCKS = 24


@dataclass(frozen=True)
class ReportedBlock:
    """`group` is what its windows are counted under, or empty."""

    name: str
    start_s: float
    end_s: float
    group: str


class Sum:
    """Of each series: its value and its chance level."""

    def __init__(self) -> None:
        self._totals: Floats = np.zeros((2, 2, 0), np.float64)

    def add(self, totals: Floats) -> None:
        """Takes (2, 2, series): sums, and how many had a value. Later ones may have more series."""
        self._totals = _widened(self._totals, totals.shape[2])
        self._totals[..., : totals.shape[2]] += totals

    def join(self, other: "Sum") -> "Sum":
        self.add(other._totals)
        return self

    def means(self, n_series: int) -> Floats:
        """(2, series), with NaN where no window had a value."""
        totals, counts = _widened(self._totals, n_series)
        return np.asarray(totals / np.where(counts, counts, np.nan))

    def counts(self, n_series: int) -> Floats:
        """(series,): how many windows had a value."""
        return np.asarray(_widened(self._totals, n_series)[1, 0])


class WindowSums:
    """`bins` are each `width_s` wide, and widen as a session goes on."""

    def __init__(self, blocks: list[ReportedBlock], window_s: float, every_s: float) -> None:
        self.blocks = blocks
        self.window_s = window_s
        self.every_s = every_s
        self.series: dict[Series, int] = {}
        self.session = Sum()
        self.width_s = every_s
        self.end_s = 0.0
        self.bins: list[Sum] = []
        self.by_state: dict[str, Sum] = {}
        self.by_block = {block.group: Sum() for block in blocks if block.group}
        self._at = 0

    def add(self, window: StoredWindow) -> None:
        """Takes windows in order."""
        columns = [self.series.setdefault(series, len(self.series)) for series in window.scores]
        scores = np.full((4, len(self.series)), np.nan)
        scores[:, columns] = np.array(list(window.scores.values())).T
        totals = np.array([np.nan_to_num(scores[:2]), np.isfinite(scores[:2])])
        for own in self._sums_of(window):
            own.add(totals)
        self.end_s = window.end_s

    def over_time(self) -> tuple[Floats, Floats]:
        """The middle of each bin's windows, and the means as (bins, 2, series)."""
        ends_s = (np.arange(len(self.bins)) + 0.5) * self.width_s - self.every_s / 2
        means = np.array([own.means(len(self.series)) for own in self.bins])
        return ends_s - self.window_s / 2, means

    def _sums_of(self, window: StoredWindow) -> Iterator[Sum]:
        yield self.session
        while (at := int(max(0, window.end_s + self.every_s / 2) // self.width_s)) >= N_BINS:
            pairs = zip(self.bins[::2], [*self.bins[1::2], Sum()], strict=False)
            self.bins, self.width_s = [one.join(other) for one, other in pairs], 2 * self.width_s
        self.bins += [Sum() for _ in range(at + 1 - len(self.bins))]
        yield self.bins[at]
        if window.state:
            yield self.by_state.setdefault(window.state, Sum())
        while self._at < len(self.blocks) and self.blocks[self._at].end_s < window.end_s - MARGIN_S:
            self._at += 1
        for block in self.blocks[self._at : self._at + 1]:
            if block.group and block.start_s <= window.end_s - self.window_s + MARGIN_S:
                yield self.by_block[block.group]


def find_blocks(
    markers: Iterable[SessionMarker], rules: BlockRules, end_s: float
) -> list[ReportedBlock]:
    """Takes markers in order, and finds the blocks that the engine does."""
    timeline = BlockTimeline()
    marked: list[tuple[MarkedBlock, float]] = []
    for marker in markers:
        if marker.time_s < end_s and (edge := rules.boundary(marker.time_s, marker.text)):
            marked += timeline.advance(marker.time_s)
            timeline.add(edge)
    marked += timeline.advance(end_s)
    marked += [(timeline.open, end_s)] if timeline.open else []
    names = list(dict.fromkeys(block.name for block, _ in marked))[:MAX_BLOCKS]

    def group(number: int, name: str) -> str:
        if len(marked) <= MAX_BLOCKS:
            return f"Block {number}: {name}"
        return f"All blocks: {name}" if name in names else ""

    return [
        ReportedBlock(b.name, b.start_s, until_s, group(b.number, b.name)) for b, until_s in marked
    ]


def _widened(totals: Floats, n_series: int) -> Floats:
    lacking = n_series - totals.shape[2]
    return np.pad(totals, ((0, 0), (0, 0), (0, lacking))) if lacking > 0 else totals
