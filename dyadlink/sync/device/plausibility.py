"""Checks a source's stamps against the times at which its samples arrived.

Stamps that jump a little, or that only count samples, can be perfectly even and yet wrong.
"""

import itertools
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dyadlink.signals import Floats
from dyadlink.sync.device.timestamp_summary import TimestampSummary

# Far more than polling and packets change the quickest delivery by.
SLIPPING_S = 0.1
# Samples that keep arriving late for this long are no backlog, which comes all at once.
LASTING_S = 5.0

# No sample comes from the future, and one that is later than this is too late for the engine.
MAX_EARLY_S = 1.0
MAX_LATE_S = 2.5
# LSL's correction moves in steps of milliseconds at most. A larger one is another clock.
MAX_CORRECTION_STEP_S = 0.1
# Keeps time running forwards whatever the stamps do.
MAX_RATE_RATIO = 4.0
# One lost sample is a step of a whole period.
MIN_STEP_PERIODS = 0.6

MAX_RATE_ERROR = 0.01
# The rate is judged from each second to the next, over this many of them.
RATE_OVER_S = 7
MIN_HOPS = 3


class TimestampAnomaly(NamedTuple):
    """The samples `first` to just before `stop` may be stamped wrongly, by up to `size_s`."""

    first: int
    stop: int
    size_s: float


class LatencyCheck:
    """Takes the runs of points between steps, in their order."""

    def __init__(self, period_s: float, delay_s: float) -> None:
        self._period_s = period_s
        self._delay_s = delay_s
        self._usual_s: float | None = None

    def slips(self, points: TimestampSummary, first: int, stop: int) -> list[TimestampAnomaly]:
        """The points stand for the samples `first` to just before `stop`."""
        arrived_s = points.by_arrival().first_s + points.sample * self._period_s
        ages_s: Floats = ndimage.median_filter(points.age_s, 3, mode="mirror") + self._delay_s
        if self._usual_s is None:
            self._usual_s = max(0.0, float(ages_s[arrived_s <= arrived_s[0] + LASTING_S].min()))
        starts = [first, *np.clip(points.sample[:-1] + 1, first, stop).astype(int).tolist(), stop]
        slips = []
        if len(early := np.flatnonzero(ages_s < -SLIPPING_S)):
            slips.append(
                TimestampAnomaly(starts[early[0]], starts[early[-1] + 1], -float(ages_s.min()))
            )
        # Old stamps are right if the source catches up with them later.
        behind_s = np.minimum.accumulate(ages_s[::-1])[::-1] - self._usual_s
        late = np.flatnonzero(behind_s > SLIPPING_S)
        if len(late) and arrived_s[-1] - arrived_s[late[0]] >= LASTING_S:
            slips.append(TimestampAnomaly(starts[late[0]], stop, float(behind_s[-1])))
        return slips


class RateWatch:
    """Compares the span of a stream's stamps with its count of samples over its declared rate.

    One gap, jump or delay is no wrong rate: the stamps must run off in second after second.
    """

    def __init__(self, nominal_sfreq: float) -> None:
        self._sfreq = nominal_sfreq
        self._count = 0
        # For each second of arrival: its stamp least in excess of the count, and that count in s.
        self._earliest: deque[tuple[int, float, float]] = deque()
        self._first_s: float | None = None
        self.wrong_span: float | None = None
        """Seconds of stamps for each second's worth of samples, while that is too far from 1."""

    def add(self, count: int, last_stamp_s: float, now_s: float) -> None:
        """Takes one arrival of `count` samples."""
        self._count += count
        self._first_s = now_s if self._first_s is None else self._first_s
        second = int(now_s - self._first_s)
        counted_s = self._count / self._sfreq
        entry = (second, last_stamp_s - counted_s, counted_s)
        if self._earliest and self._earliest[-1][0] == second:
            self._earliest[-1] = min(self._earliest[-1], entry)
            return
        while self._earliest and self._earliest[0][0] < second - RATE_OVER_S - 1:
            self._earliest.popleft()
        if len(self._earliest) > MIN_HOPS and second - self._earliest[0][0] >= RATE_OVER_S:
            self._judge()
        self._earliest.append(entry)

    def _judge(self) -> None:
        hops = [*itertools.pairwise(self._earliest), (self._earliest[0], self._earliest[-1])]
        *errors, overall = ((b[1] - a[1]) / (b[2] - a[2]) for a, b in hops)
        # Of the two middle values, the one that is nearer to no error.
        usual = min(statistics.median_low(errors), statistics.median_high(errors), key=abs)
        if min(abs(usual), abs(overall)) > MAX_RATE_ERROR and usual * overall > 0:
            self.wrong_span = 1 + usual
        elif abs(usual) <= MAX_RATE_ERROR / 2 or abs(overall) <= MAX_RATE_ERROR / 2:
            self.wrong_span = None
