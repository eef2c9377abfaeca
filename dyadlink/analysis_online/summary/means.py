"""Means over the session, over each dialogue state and over each marked block."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dyadlink.analysis_online.summary.array_layout import KINDS, ArrayLayout
from dyadlink.analysis_online.summary.blocks import (
    MARGIN_S,
    BlockBoundary,
    BlockTimeline,
    MarkedBlock,
)
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats

# Neighbouring windows are nearly the same data, so a few to a window's length lose nothing.
AVERAGED_PER_WINDOW = 4
# A window is held this long, so that a marker which is on its way can still claim it.
MARKER_WAIT_S = 10.0
SIGNIFICANT = 0.05

# By kind of detail; "scores" is (value, chance, share of p <= 0.05, share left out; measures).
Vectors = dict[str, Floats]


@dataclass(frozen=True)
class Mean:
    """Each value is the mean over those of the `windows` that had it, and NaN if none did."""

    over: Literal["session", "state", "block"]
    name: str
    windows: int
    vectors: Vectors
    block: MarkedBlock | None = None
    end_s: float | None = None
    # For a block, how many windows had each score.
    score_counts: Floats | float = 0.0


def is_significant(p: Floats | float) -> Flags:
    """In single precision, 2 in 40 is a little more than 0.05."""
    return np.asarray(p <= SIGNIFICANT + 1e-7)


def step_hops(analysis: Analysis) -> int:
    """The means take the windows that end on a multiple of this many hops."""
    return max(1, analysis.window_hops // AVERAGED_PER_WINDOW)


class SessionMeans:
    """What it holds depends neither on the session's length nor on the number of blocks."""

    def __init__(self, analysis: Analysis, details: ArrayLayout, states: Sequence[str]) -> None:
        self._analysis = analysis
        self._details = details
        self._step = step_hops(analysis)
        self.timeline = BlockTimeline()
        self._session = _Sums()
        self._block = _Sums()
        self._states = {name: _Sums() for name in states}
        self._held: deque[tuple[float, Vectors]] = deque()

    def mark(self, edge: BlockBoundary) -> None:
        self.timeline.add(edge)

    def add(self, window: EngineWindow, state: str | None) -> Iterator[Mean]:
        """Takes every window in turn. Gives the means of the blocks that are now complete."""
        if round(window.end_s / self._analysis.hop_s) % self._step:
            return
        vectors = self._vectors(window)
        self._session.add(vectors)
        if state is not None:
            self._states[state].add(vectors)
        self._held.append((window.end_s, vectors))
        yield from self._release(window.end_s - MARKER_WAIT_S)

    def so_far(self, kind: str, part: slice) -> Floats | None:
        """A part of one vector of the session's mean, as it stands."""
        return self._session.mean(kind, part)

    def lately(self, kind: str, part: slice) -> Floats | None:
        """The same, over the last `MARKER_WAIT_S`."""
        sums = _Sums()
        for _, vectors in self._held:
            if kind in vectors:
                sums.add({kind: vectors[kind][..., part]})
        return sums.mean(kind, slice(None))

    def finish(self, end_s: float) -> Iterator[Mean]:
        """The remaining blocks, each state, and last the session."""
        yield from self._release(end_s + MARGIN_S)
        for block, closed_s in self.timeline.advance(end_s):
            yield self._close(block, closed_s)
        if self.timeline.open:
            yield self._close(self.timeline.open, end_s)
        for name, sums in self._states.items():
            yield Mean("state", name, sums.windows, sums.means())
        yield Mean("session", "all", self._session.windows, self._session.means())

    def _vectors(self, window: EngineWindow) -> Vectors:
        scores = window.scores
        significant = np.where(np.isnan(scores.p), np.nan, is_significant(scores.p))
        vectors: Vectors = {
            "scores": np.array([scores.value, scores.chance, significant, scores.left_out])
        }
        if window.channels:  # which a skipped window lacks
            vectors |= {kind: self._details.vector(kind, window) for kind in KINDS}
        return vectors

    def _release(self, until_s: float) -> Iterator[Mean]:
        while self._held and self._held[0][0] <= until_s:
            end_s, vectors = self._held.popleft()
            for block, closed_s in self.timeline.advance(end_s):
                yield self._close(block, closed_s)
            start_s = end_s - self._analysis.window_s
            if self.timeline.open and self.timeline.open.start_s <= start_s + MARGIN_S:
                self._block.add(vectors)

    def _close(self, block: MarkedBlock, end_s: float) -> Mean:
        sums = self._block
        self._block = _Sums()
        counts = sums.counts.get("scores", 0.0)
        return Mean("block", block.name, sums.windows, sums.means(), block, end_s, counts)


class _Sums:
    def __init__(self) -> None:
        self.windows = 0
        self._totals: Vectors = {}
        # One number for as long as no value has been missing, which saves most of the work.
        self.counts: dict[str, Floats] = {}

    def add(self, vectors: Vectors) -> None:
        self.windows += 1
        for kind, vector in vectors.items():
            if kind not in self._totals:
                self._totals[kind] = np.zeros(vector.shape)
                self.counts[kind] = np.zeros(())
            total = self._totals[kind]
            missing = np.isnan(vector)
            if missing.any():
                total += np.where(missing, 0, vector)
                self.counts[kind] = np.add(self.counts[kind], ~missing, dtype=np.float32)
            else:
                total += vector
                self.counts[kind] += 1

    def means(self) -> Vectors:
        return {kind: self._mean(kind, slice(None)) for kind in self._totals}

    def mean(self, kind: str, part: slice) -> Floats | None:
        return self._mean(kind, part) if kind in self._totals else None

    def _mean(self, kind: str, part: slice) -> Floats:
        counts = self.counts[kind][..., part] if self.counts[kind].ndim else self.counts[kind]
        return self._totals[kind][..., part] / np.where(counts, counts, np.nan)
