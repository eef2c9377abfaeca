"""Averages the windows across the session, each dialogue state and each experimental block."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from dyadlink.analysis_online.summary.accumulators import NanMean
from dyadlink.analysis_online.summary.array_layout import KINDS, ArrayLayout, ArraySlice, Kind
from dyadlink.analysis_online.summary.blocks import MARGIN_S, BlockTimeline, MarkedBlock
from dyadlink.analysis_online.window import EngineWindow, Scores
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats

# How many windows are averaged in the time of one window's length. Neighbouring windows hold
# nearly the same data, so more would add nothing.
AVERAGED_PER_WINDOW = 4
# A window is held this long before it is assigned to a block, so that markers have time to arrive.
MARKER_WAIT_S = 10.0
# The recent means cover this much data, or one window if that is longer.
RECENT_S = MARKER_WAIT_S
SIGNIFICANCE_LEVEL = 0.05
# In single precision, a p of 2 in 40 is a little more than 0.05.
P_ROUNDING = 1e-7


def is_significant(p: Floats | float) -> Flags:
    return np.asarray(p <= SIGNIFICANCE_LEVEL + P_ROUNDING)


def hops_between_averaged(window_hops: int) -> int:
    """Returns n, where the averaged windows are those that end on a multiple of n hops."""
    return max(1, window_hops // AVERAGED_PER_WINDOW)


class MeanScores(NamedTuple):
    """`Scores` averaged across windows. Each field is (measures,), with NaN for no value.

    A mean of p-values would say nothing, so the fraction of significant windows takes p's place.
    """

    value: Floats
    chance: Floats
    fraction_significant: Floats
    left_out: Floats

    @classmethod
    def of_window(cls, scores: Scores[Floats]) -> Self:
        """Returns the mean of one window, whose `fraction_significant` is 0, 1 or NaN."""
        significant = np.where(np.isnan(scores.p), np.nan, is_significant(scores.p))
        return cls(scores.value, scores.chance, significant, scores.left_out)


@dataclass(frozen=True)
class Mean:
    """The averages across the windows of the session, of a dialogue state or of a block.

    Each number is averaged across those of the `n_windows` that had it, and is NaN if none did.
    `counts` says how many had each score. `details` has the vectors that `ArrayLayout` describes,
    and is empty if no window had any value.
    """

    over: Literal["session", "state", "block"]
    name: str
    n_windows: int
    scores: MeanScores
    counts: MeanScores
    details: dict[Kind, Floats]
    block: MarkedBlock | None = None


class _AveragedWindow(NamedTuple):
    """What the means keep of a window."""

    end_s: float
    scores: Floats  # (the fields of MeanScores, measures)
    details: dict[Kind, Floats]


class _WindowGroup:
    """The running means of the windows of one session, state or block."""

    def __init__(self, n_measures: int) -> None:
        self.n_windows = 0
        self.scores = NanMean((len(MeanScores._fields), n_measures))
        # Made at the first window that has details, as they can take megabytes.
        self.details: dict[Kind, NanMean] = {}

    def add(self, window: _AveragedWindow) -> None:
        self.n_windows += 1
        self.scores.add(window.scores)
        for kind, vector in window.details.items():
            if kind not in self.details:
                self.details[kind] = NanMean(vector.shape)
            self.details[kind].add(vector)

    def mean(
        self,
        over: Literal["session", "state", "block"],
        name: str,
        block: MarkedBlock | None = None,
    ) -> Mean:
        """Returns the means so far, labelled with what they are of."""
        scores = MeanScores(*self.scores.mean())
        counts = MeanScores(*self.scores.counts())
        details = {kind: running.mean() for kind, running in self.details.items()}
        return Mean(over, name, self.n_windows, scores, counts, details, block)


class SessionMeans:
    """The running means of one session.

    Its memory depends neither on the session's length nor on the number of blocks: a block's mean
    is returned when the block is complete, and then forgotten. The caller adds the blocks'
    boundaries to `timeline`.
    """

    def __init__(
        self,
        analysis: Analysis,
        arrays: ArrayLayout,
        n_measures: int,
        states: Sequence[str],
        timeline: BlockTimeline,
    ) -> None:
        self._analysis = analysis
        self._arrays = arrays
        self._n_measures = n_measures
        self._timeline = timeline
        self._hops_between = hops_between_averaged(analysis.window_hops)
        self._session = _WindowGroup(n_measures)
        self._block = _WindowGroup(n_measures)
        self._states = {name: _WindowGroup(n_measures) for name in states}
        # The windows of the last MARKER_WAIT_S, which are not yet assigned to a block.
        self._recent: deque[_AveragedWindow] = deque()

    def add(self, window: EngineWindow, state: str | None) -> Iterator[Mean]:
        """Takes every window in turn, and yields the means of the blocks that are now complete."""
        n_hops = round(window.end_s / self._analysis.hop_s)
        if n_hops % self._hops_between:
            return
        averaged = self._flatten(window)
        self._session.add(averaged)
        if state is not None:
            self._states[state].add(averaged)
        self._recent.append(averaged)
        yield from self._assign_to_blocks(window.end_s - MARKER_WAIT_S)

    def finish(self, end_s: float) -> Iterator[Mean]:
        """Yields the means of the remaining blocks, of each state, and last of the session."""
        yield from self._assign_to_blocks(end_s + MARGIN_S)
        for block in self._timeline.finish(end_s):
            yield self._complete(block)
        for name, group in self._states.items():
            yield group.mean("state", name)
        yield self._session.mean("session", "all")

    def session_scores(self, measures: slice) -> MeanScores:
        """Returns some measures' means across the session so far."""
        return MeanScores(*self._session.scores.mean(measures))

    def recent_span_s(self) -> tuple[float, float] | None:
        """Returns the start and end of the data in the recent means, or None with no window."""
        windows = self._recent_windows()
        if not windows:
            return None
        return windows[0].end_s - self._analysis.window_s, windows[-1].end_s

    def recent_scores(self, measures: slice) -> MeanScores:
        """Returns some measures' means across the windows wholly in the last `RECENT_S`."""
        running = NanMean((len(MeanScores._fields), measures.stop - measures.start))
        for window in self._recent_windows():
            running.add(window.scores[:, measures])
        return MeanScores(*running.mean())

    def session_array(self, array: ArraySlice) -> Floats | None:
        """Returns one array's mean across the session so far, or None if no window had values."""
        running = self._session.details.get(array.kind)
        if running is None:
            return None
        return running.mean(slice(array.first, array.stop)).reshape(array.shape)

    def recent_array(self, array: ArraySlice) -> Floats | None:
        """As `session_array`, across the windows that lie wholly in the last `RECENT_S`."""
        windows = self._recent_windows()
        vectors = [window.details[array.kind] for window in windows if window.details]
        if not vectors:
            return None
        running = NanMean(array.shape)
        for vector in vectors:
            running.add(array.view(vector))
        return running.mean()

    def _recent_windows(self) -> list[_AveragedWindow]:
        if not self._recent:
            return []
        first_end_s = self._recent[-1].end_s - max(0.0, RECENT_S - self._analysis.window_s)
        return [window for window in self._recent if window.end_s >= first_end_s - MARGIN_S]

    def _flatten(self, window: EngineWindow) -> _AveragedWindow:
        scores = np.array(MeanScores.of_window(window.scores))
        details = {}
        if window.channels:  # a skipped window has none
            details = {kind: self._arrays.vector(kind, window) for kind in KINDS}
        return _AveragedWindow(window.end_s, scores, details)

    def _assign_to_blocks(self, until_s: float) -> Iterator[Mean]:
        """Adds each held window up to `until_s` to its block, and yields the completed blocks."""
        while self._recent and self._recent[0].end_s <= until_s:
            window = self._recent.popleft()
            for block in self._timeline.advance(window.end_s):
                yield self._complete(block)
            start_s = window.end_s - self._analysis.window_s
            open_block = self._timeline.open
            if open_block and open_block.contains(start_s, window.end_s):
                self._block.add(window)

    def _complete(self, block: MarkedBlock) -> Mean:
        group = self._block
        self._block = _WindowGroup(self._n_measures)
        return group.mean("block", block.name, block)
