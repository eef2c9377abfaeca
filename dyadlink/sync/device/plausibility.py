"""Checks a source's timestamps against their times of arrival, and against its nominal rate.

Timestamps that jump a little, or that only count samples, can be perfectly regular and yet wrong.
"""

import itertools
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dyadlink.signals import Floats
from dyadlink.sync.device.timestamp_summary import TimestampSummary

# No sample comes from the future, and one that is later than this is too late for the engine.
MAX_EARLY_S = 1.0
MAX_LATE_S = 2.5
# LSL's correction moves in steps of milliseconds at most. A larger one means another clock.
MAX_CORRECTION_STEP_S = 0.1
# No fitted rate is further than this factor from the nominal one, so time always runs forwards.
MAX_RATE_RATIO = 4.0
# A sample that may be further than this from its true time is mistimed.
MAX_TIMING_ERROR_S = 0.001

# Far more than polling and packets change the least latency by.
LATENCY_TOLERANCE_S = 0.1
# Samples that keep arriving late for this long are no backlog, which comes all at once.
LASTING_S = 5.0

# An effective rate that is further than this from the nominal rate is reported.
MAX_RATE_ERROR = 0.01
# The rate is measured from each second to the next, over this long and at least so many times.
RATE_WINDOW_S = 7
MIN_RATE_MEASUREMENTS = 3


class TimestampAnomaly(NamedTuple):
    """The samples `first` to just before `stop` may be timestamped wrongly, by up to `size_s`."""

    first: int
    stop: int
    size_s: float


class LatencyCheck:
    """Finds, offline, timestamps that are later than their arrival, or that fall behind it.

    Give it the segments of one recording in order: the first one sets the usual latency.
    """

    def __init__(self, period_s: float, delay_s: float) -> None:
        self._period_s = period_s
        self._delay_s = delay_s
        self._usual_latency_s: float | None = None

    def find_anomalies(
        self, points: TimestampSummary, first: int, stop: int
    ) -> list[TimestampAnomaly]:
        """Checks the points of one segment, which has the samples `first` to just before `stop`."""
        arrivals_s = points.by_arrival().first_s + points.first_sample * self._period_s
        despiked_s = ndimage.median_filter(points.latency_s, 3, mode="mirror")
        latencies_s: Floats = despiked_s + self._delay_s
        if self._usual_latency_s is None:
            is_at_start = arrivals_s <= arrivals_s[0] + LASTING_S
            self._usual_latency_s = max(0.0, float(latencies_s[is_at_start].min()))
        # Point i covers the samples from edges[i] to just before edges[i + 1].
        inner_edges = np.clip(points.first_sample[:-1] + 1, first, stop).astype(int).tolist()
        edges = [first, *inner_edges, stop]

        anomalies = []
        early = np.flatnonzero(latencies_s < -LATENCY_TOLERANCE_S)
        if early.size:
            size_s = -float(latencies_s.min())
            anomalies.append(TimestampAnomaly(edges[early[0]], edges[early[-1] + 1], size_s))
        # Old timestamps are right if the source catches up with them later.
        least_from_here_s = np.minimum.accumulate(latencies_s[::-1])[::-1]
        behind_s = least_from_here_s - self._usual_latency_s
        late = np.flatnonzero(behind_s > LATENCY_TOLERANCE_S)
        if late.size and arrivals_s[-1] - arrivals_s[late[0]] >= LASTING_S:
            anomalies.append(TimestampAnomaly(edges[late[0]], stop, float(behind_s[-1])))
        return anomalies


class _Second(NamedTuple):
    """The earliest timestamp among those that arrived within one second."""

    number: int
    offset_s: float  # the timestamp less `counted_s`
    counted_s: float  # the count of samples so far, over the nominal rate


class RateWatch:
    """Detects, live, that a stream's effective sampling rate is far from its nominal rate.

    One gap, jump or delay is no wrong rate: the timestamps must run off in second after second.
    """

    def __init__(self, nominal_sfreq: float) -> None:
        self._sfreq = nominal_sfreq
        self._n_samples = 0
        self._seconds: deque[_Second] = deque()
        self._first_arrival_s: float | None = None
        # The seconds that a nominal second of samples spans, while that is too far from 1.
        self.wrong_span: float | None = None

    def add(self, n_samples: int, last_timestamp_s: float, now_s: float) -> None:
        """Adds a chunk that has just arrived."""
        self._n_samples += n_samples
        if self._first_arrival_s is None:
            self._first_arrival_s = now_s
        number = int(now_s - self._first_arrival_s)
        counted_s = self._n_samples / self._sfreq
        second = _Second(number, last_timestamp_s - counted_s, counted_s)
        seconds = self._seconds
        if seconds and seconds[-1].number == number:
            seconds[-1] = min(seconds[-1], second)
            return
        while seconds and seconds[0].number < number - RATE_WINDOW_S - 1:
            seconds.popleft()
        if len(seconds) > MIN_RATE_MEASUREMENTS and number - seconds[0].number >= RATE_WINDOW_S:
            self._evaluate()
        seconds.append(second)

    def _evaluate(self) -> None:
        errors = [_rate_error(*pair) for pair in itertools.pairwise(self._seconds)]
        overall = _rate_error(self._seconds[0], self._seconds[-1])
        # Of the two middle values, the one that is nearer to no error.
        median = min(statistics.median_low(errors), statistics.median_high(errors), key=abs)
        smaller = min(abs(median), abs(overall))
        if smaller > MAX_RATE_ERROR and median * overall > 0:
            self.wrong_span = 1 + median
        elif smaller <= MAX_RATE_ERROR / 2:  # hysteresis
            self.wrong_span = None


def _rate_error(start: _Second, end: _Second) -> float:
    return (end.offset_s - start.offset_s) / (end.counted_s - start.counted_s)
