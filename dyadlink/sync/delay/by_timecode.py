"""An amplifier's delay: how much later its stamps put the timecode's edges than they were made."""

import math
from collections import Counter, deque

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.delay.estimate import MAX_SEARCH_S, SIGMAS, DelayPoint
from dyadlink.sync.triggers.timecode import WrittenTrain
from dyadlink.sync.triggers.timecode_reader import MIN_EDGES, SeenTrain, TrainReader

# Edges of one train differ in delay by a sample period, and by this for a trigger box on USB.
JITTER_S = 0.0015
# A write that took this much longer than usual was interrupted, before or after the line changed.
SLOW_WRITE_S = 0.0003
# Shifted by 30 ms, a train still meets about two in three of its own edges.
MIN_SHARE = 0.8
MIN_LEAD = 3
# A train with a site number that lacks its first six edges looks whole, but is years off.
BELIEVABLE_MS = 86_400_000


class TimecodeDelay:
    """Takes the written trains and the trigger channel; a train must come before its samples do.

    `remembered` bounds how many trains are kept.
    """

    def __init__(self, sfreq: float, bit: int | None = None, remembered: int | None = None) -> None:
        self._period_s = 1 / sfreq
        self._reader = TrainReader(sfreq, bit)
        self._written: deque[WrittenTrain] = deque(maxlen=remembered)
        self._points: deque[tuple[int, DelayPoint]] = deque(maxlen=remembered)
        self._edges_by_bit: Counter[int] = Counter()
        self._expected_s = 0.0
        self.foreign: SeenTrain | None = None

    @property
    def bit(self) -> int | None:
        """The bit that follows the written edges best."""
        counts = self._edges_by_bit
        return min(counts, key=lambda bit: (-counts[bit], bit), default=None)

    @property
    def points(self) -> list[DelayPoint]:
        """One for each train that was found."""
        best = self.bit
        return [point for bit, point in self._points if bit == best]

    def add_written_train(self, train: WrittenTrain) -> None:
        self._written.append(train)

    def add(self, values: Floats, times_s: Floats) -> None:
        for seen in self._reader.add(values, times_s):
            self._measure(seen)

    def finish(self) -> None:
        for seen in self._reader.finish():
            self._measure(seen)

    def failure_reason(self) -> str:
        """A clause on why there are no points."""
        if self.foreign is None:
            return "the timecode is not on it"
        return f"the timecode on its bit {self.foreign.bit} was written by another computer"

    def _measure(self, seen: SeenTrain) -> None:
        written = self._original(seen)
        found = _compare(written, seen.edges_s, self._period_s) if written else None
        if found is None:
            self.foreign = seen if seen.code else self.foreign
            return
        point, n_edges = found
        self._points.append((seen.bit, point))
        self._edges_by_bit[seen.bit] += n_edges
        self._expected_s = point.delay_s

    def _original(self, seen: SeenTrain) -> WrittenTrain | None:
        """A whole train is known by its code, however wrong its stamps; another, by its time."""
        if seen.code and any(
            abs(train.code.unix_ms - seen.code.unix_ms) < BELIEVABLE_MS for train in self._written
        ):
            return next((train for train in self._written if train.code == seen.code), None)
        first_s, last_s = seen.edges_s[[0, -1]] - self._expected_s
        is_near = (
            train
            for train in self._written
            if first_s - MAX_SEARCH_S < train.edges_s[-1]
            and train.edges_s[0] < last_s + MAX_SEARCH_S
        )
        return next(is_near, None)


def _compare(train: WrittenTrain, seen_s: Floats, period_s: float) -> tuple[DelayPoint, int] | None:
    """The one delay that lays the written edges onto the seen ones, and how many it does."""
    if len(seen_s) > 2 * len(train.edges_s):  # so busy a line would fit by chance
        return None
    written_s = np.array(train.edges_s)
    took_s = np.array(train.took_s)
    lags_s = (seen_s[:, None] - written_s).ravel()
    order = np.argsort(lags_s)
    lags_s = lags_s[order]
    edges = order % len(written_s)
    width_s = period_s + JITTER_S
    votes = np.searchsorted(lags_s, lags_s + width_s) - np.arange(len(lags_s))
    best = int(votes.argmax())
    rivals = votes[np.abs(lags_s - lags_s[best]) > width_s]
    needed = max(MIN_EDGES, MIN_SHARE * min(len(seen_s), len(written_s)))
    if votes[best] < max(needed, rivals.max(initial=0) + MIN_LEAD):
        return None

    lags_s = lags_s[best : best + votes[best]]
    edges = edges[best : best + votes[best]]
    usual_s = float(np.median(took_s[edges]))
    is_prompt = took_s[edges] <= usual_s + SLOW_WRITE_S
    lags_s = lags_s[is_prompt]
    edges = edges[is_prompt]
    # Staggered edges do better than this, but a busy computer spoils the stagger.
    scatter_s = max(float(lags_s.std(ddof=1)), period_s / math.sqrt(12))
    # Where rounding alone explains the scatter, the extremes pin the delay down best.
    is_exact = np.ptp(lags_s) <= period_s + usual_s
    point = DelayPoint(
        at_s=float(written_s[edges].mean()),
        delay_s=float((lags_s[0] + lags_s[-1]) / 2 if is_exact else lags_s.mean()),
        bound_s=SIGMAS * scatter_s / math.sqrt(len(lags_s)) + usual_s / 2,
        shared_s=usual_s / 2,
    )
    return point, len(lags_s)
