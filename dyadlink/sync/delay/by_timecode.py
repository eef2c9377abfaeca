"""Measures an amplifier's delay by the trigger timecode.

The delay is how much later the amplifier's timestamps put the timecode's edges than they were
written. Each train of edges yields one measurement.
"""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.delay.estimate import MAX_SEARCH_S, SIGMAS, DelayPoint
from dyadlink.sync.triggers.timecode import WrittenTrain
from dyadlink.sync.triggers.timecode_reader import MIN_EDGES, SeenTrain, TrainReader

# Edges of one train differ in delay by a sample period, and by this for a trigger box on USB.
JITTER_S = 0.0015
# A write that took this much longer than usual was interrupted, before or after the line changed.
SLOW_WRITE_S = 0.0003
# Shifted by 30 ms, a train still meets about two in three of its own edges. So the right delay must
# match this fraction of them, and this many more than any other delay does.
MIN_MATCHED_FRACTION = 0.8
MIN_LEAD = 3
# A line with this many times the written edges would match by chance.
MAX_SEEN_RATIO = 2
# A train with a site number that lacks its first six edges looks whole, but is years off. A decoded
# time is trusted only within a day of one that was written.
MAX_CODE_ERROR_MS = 86_400_000


class _TrainMatch(NamedTuple):
    """The delay of one train, and the number of edges that it rests on."""

    point: DelayPoint
    n_edges: int


class TimecodeDelay:
    """Matches the trains in a trigger channel with those that were written.

    A written train must be added before its samples are. `bit` is the channel's bit that has the
    timecode, if that is known, and `max_trains` bounds how many trains are kept.
    """

    def __init__(self, sfreq: float, bit: int | None = None, max_trains: int | None = None) -> None:
        self._period_s = 1 / sfreq
        self._reader = TrainReader(sfreq, bit)
        self._written: deque[WrittenTrain] = deque(maxlen=max_trains)
        self._points: deque[tuple[int, DelayPoint]] = deque(maxlen=max_trains)  # with their bits
        self._edges_by_bit: Counter[int] = Counter()
        self._expected_s = 0.0  # the middle of the search
        # The last valid train that matched none of ours.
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
        """Adds the trigger channel's next samples, (samples,) each."""
        for seen in self._reader.add(values, times_s):
            self._measure(seen)

    def finish(self) -> None:
        """Measures the train with which the channel ends."""
        for seen in self._reader.finish():
            self._measure(seen)

    def failure_reason(self) -> str:
        """Returns a clause on why there are no points."""
        if self.foreign is None:
            return "the timecode is not on it"
        return f"the timecode on its bit {self.foreign.bit} was written by another computer"

    def _measure(self, seen: SeenTrain) -> None:
        written = self._find_written(seen)
        match = _match_edges(written, seen.edges_s, self._period_s) if written else None
        if match is None:
            if seen.code:
                self.foreign = seen
            return
        self._points.append((seen.bit, match.point))
        self._edges_by_bit[seen.bit] += match.n_edges
        self._expected_s = match.point.delay_s

    def _find_written(self, seen: SeenTrain) -> WrittenTrain | None:
        """A whole train is found by its code, however wrong its timestamps; any other by time."""
        if seen.code and any(
            abs(train.code.unix_ms - seen.code.unix_ms) < MAX_CODE_ERROR_MS
            for train in self._written
        ):
            return next((train for train in self._written if train.code == seen.code), None)
        first_s, last_s = seen.edges_s[[0, -1]] - self._expected_s
        for train in self._written:
            ends_after_first = first_s - MAX_SEARCH_S < train.edges_s[-1]
            begins_before_last = train.edges_s[0] < last_s + MAX_SEARCH_S
            if ends_after_first and begins_before_last:
                return train
        return None


def _match_edges(train: WrittenTrain, seen_s: Floats, period_s: float) -> _TrainMatch | None:
    """Returns the one delay that lays the written edges onto the seen ones, if there is one."""
    if len(seen_s) > MAX_SEEN_RATIO * len(train.edges_s):
        return None
    written_s = np.array(train.edges_s)
    # Every pair of a seen and a written edge votes for its lag.
    all_lags_s = (seen_s[:, None] - written_s).ravel()
    order = np.argsort(all_lags_s)
    n_needed = max(MIN_EDGES, MIN_MATCHED_FRACTION * min(len(seen_s), len(written_s)))
    cluster = _densest_cluster(all_lags_s[order], period_s + JITTER_S, n_needed)
    if cluster is None:
        return None
    pairs = order[cluster]

    write_times_s = np.array(train.took_s)[pairs % len(written_s)]
    usual_write_s = float(np.median(write_times_s))
    prompt_pairs = pairs[write_times_s <= usual_write_s + SLOW_WRITE_S]
    lags_s = all_lags_s[prompt_pairs]  # in increasing order

    # Staggered edges do better than rounding to a sample, but a busy computer spoils the stagger.
    scatter_s = max(float(lags_s.std(ddof=1)), period_s / math.sqrt(12))
    # Where rounding alone explains the scatter, the midrange is a better estimate than the mean.
    is_only_rounded = np.ptp(lags_s) <= period_s + usual_write_s
    delay_s = (lags_s[0] + lags_s[-1]) / 2 if is_only_rounded else lags_s.mean()
    point = DelayPoint(
        at_s=float(written_s[prompt_pairs % len(written_s)].mean()),
        delay_s=float(delay_s),
        bound_s=SIGMAS * scatter_s / math.sqrt(len(lags_s)) + usual_write_s / 2,
        shared_s=usual_write_s / 2,
    )
    return _TrainMatch(point, len(lags_s))


def _densest_cluster(sorted_lags_s: Floats, width_s: float, n_needed: float) -> slice | None:
    """Returns the most lags that lie within `width_s`, unless they are few or have no lead."""
    votes = np.searchsorted(sorted_lags_s, sorted_lags_s + width_s) - np.arange(len(sorted_lags_s))
    best = int(votes.argmax())
    is_elsewhere = np.abs(sorted_lags_s - sorted_lags_s[best]) > width_s
    runner_up = votes[is_elsewhere].max(initial=0)
    if votes[best] < max(n_needed, runner_up + MIN_LEAD):
        return None
    return slice(best, best + votes[best])
