"""Finds, while a session runs, the samples that the live fit may have misplaced.

The live fit must time a sample at once, and cannot know then whether a late timestamp follows a
loss. Some seconds later that is mostly plain. So the latest timestamps are fitted again and again
as export will fit them, and the live times are compared with that.
"""

import math
import threading
from collections import deque
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.counted_gaps import fit_around_gaps
from dyadlink.sync.device.line_fit import HISTORY_BATCHES
from dyadlink.sync.device.offline import ClockSegment
from dyadlink.sync.device.online import BATCH_S
from dyadlink.sync.device.outliers import true_runs
from dyadlink.sync.device.plausibility import MAX_TIMING_ERROR_S
from dyadlink.sync.device.timestamp_summary import ARRIVAL, CORRECTION, SAMPLE, TIMESTAMP

# Each fit judges this many seconds of samples, with so many more after them and before them.
JUDGED_S = 5.0
AFTER_S = 5.0
BEFORE_S = 20.0
# Older samples than this are forgotten, even if nobody has asked about them.
MAX_KEPT_S = 120.0
# A loss can tilt the live fit for as long as that remembers it.
AFTERMATH_S = HISTORY_BATCHES * BATCH_S
# The fits may differ by this much. The rest of the allowed error is the offline fit's own, which is
# larger among losses.
TOLERANCE_S = 0.75 * MAX_TIMING_ERROR_S
LOSSY_TOLERANCE_S = 0.5 * MAX_TIMING_ERROR_S
# Without losses that takes this fraction of the timestamps to be as near the offline fit. With more
# jitter, as of a Bluetooth headset, the fits may differ by this many times how near those are.
NEAR_FRACTION = 0.1
COARSE_FACTOR = 4.0
# Where more than this fraction is mistimed, the fits may agree on the rest by chance.
MAX_MISTIMED_FRACTION = 0.67


class _LatestSamples(NamedTuple):
    """The latest samples. All sample numbers but `first` count from the first of them."""

    first: int
    live_s: Floats  # (samples,)
    stamps: Floats  # (4, n), as in the `Stamps` stream, less the amplifier's delay
    counted_gaps_s: dict[int, float]
    has_break: bool


class LiveFitCheck:
    """Checks one amplifier's live times. It is given what is recorded, numbered from 0.

    It has a lock: one thread adds, and never waits for a fit, which another thread asks for.
    `delay_s` is what has been subtracted from the live times.
    """

    def __init__(self, nominal_sfreq: float, delay_s: float = 0.0) -> None:
        self._sfreq = nominal_sfreq
        self._delay_s = delay_s
        self._lock = threading.Lock()
        # Each entry begins with the number of its first sample.
        self._live_s: deque[tuple[int, Floats]] = deque()
        self._stamps: deque[tuple[int, Floats]] = deque()
        self._breaks: deque[tuple[int, float]] = deque()  # and the length of a counted gap, or 0
        self._n_timed = 0
        self._n_stamped = 0
        # These belong to the thread that asks.
        self._n_judged = 0
        self._lossy_until = 0

    @property
    def is_lossy(self) -> bool:
        """Whether the latest spans lie among losses. If not, export will time them well."""
        return self._n_judged <= self._lossy_until

    def add_times(self, live_s: Floats) -> None:
        """Adds the live times of the next samples, as (samples,) in local time."""
        with self._lock:
            self._live_s.append((self._n_timed, live_s))
            self._n_timed += len(live_s)
            self._forget_before(self._n_timed - self._count(MAX_KEPT_S))

    def add_stamps(self, stamps: Floats, stop: int) -> None:
        """Adds the `Stamps` of samples that have their times, up to just before sample `stop`."""
        with self._lock:
            self._stamps.append((int(stamps[SAMPLE, 0]), stamps))
            self._n_stamped = stop

    def add_break(self, sample: int, counted_s: float) -> None:
        """Adds a break before `sample`. `counted_s` is its length if the driver counted it."""
        with self._lock:
            self._breaks.append((sample, counted_s))

    def find_mistimed(self, is_last: bool = False) -> list[tuple[float, float]]:
        """Returns the spans of live time, not returned before, that may be over 1 ms off.

        It fits only when enough new samples have come, or if no more will.
        """
        n_new = self._n_stamped - self._n_judged
        if n_new < (1 if is_last else self._count(JUDGED_S + AFTER_S)):
            return []
        window = self._take_window()
        n_samples = len(window.live_s)
        start = max(0, self._n_judged - window.first)
        stop = n_samples if is_last else n_samples - self._count(AFTER_S)
        self._n_judged = window.first + stop
        segments = fit_around_gaps(
            lambda: [window.stamps], n_samples, self._sfreq, 0.0, window.counted_gaps_s
        )
        if not segments:
            return []
        if window.has_break or len(segments) > 1 or any(s.has_hidden_steps for s in segments):
            self._lossy_until = self._n_judged + self._count(AFTERMATH_S - BEFORE_S)
        is_mistimed = _is_mistimed(window, segments, self.is_lossy)
        return _spans_s(window.live_s[start:stop], is_mistimed[start:stop], 1 / self._sfreq)

    def _count(self, seconds: float) -> int:
        return math.ceil(seconds * self._sfreq)

    def _forget_before(self, sample: int) -> None:
        for entries in (self._live_s, self._stamps):
            while len(entries) > 1 and entries[1][0] <= sample:
                entries.popleft()
        while self._breaks and self._breaks[0][0] < sample:
            self._breaks.popleft()

    def _take_window(self) -> _LatestSamples:
        with self._lock:
            self._forget_before(self._n_judged - self._count(BEFORE_S))
            timed = list(self._live_s)
            stamped = list(self._stamps)
            breaks = list(self._breaks)
            stop = self._n_stamped
        first = timed[0][0]
        live_s = np.concatenate([times_s for _, times_s in timed])[: stop - first]
        stamps = np.hstack([rows for _, rows in stamped])
        stamps[SAMPLE] -= first
        stamps[[TIMESTAMP, ARRIVAL]] -= self._delay_s
        counted_gaps_s = {sample - first: gap_s for sample, gap_s in breaks if gap_s}
        return _LatestSamples(first, live_s, stamps, counted_gaps_s, bool(breaks))


def _is_mistimed(window: _LatestSamples, segments: list[ClockSegment], is_lossy: bool) -> Flags:
    """Returns the samples that the offline fit places elsewhere, or cannot place among losses."""
    offline_s = np.concatenate([s.times_s(np.arange(s.first, s.stop, 1.0)) for s in segments])
    differences_s = np.abs(window.live_s - offline_s)
    if not is_lossy:
        stamps = window.stamps
        local_s = stamps[TIMESTAMP] + stamps[CORRECTION]
        residuals_s = local_s - offline_s[stamps[SAMPLE].astype(int)]
        near_s = float(np.quantile(np.abs(residuals_s), NEAR_FRACTION))
        tolerance_s = TOLERANCE_S if near_s < TOLERANCE_S else COARSE_FACTOR * near_s
        return np.asarray(differences_s > tolerance_s)
    is_mistimed = differences_s > LOSSY_TOLERANCE_S
    for segment in segments:
        for first, stop in segment.mistimed:
            is_mistimed[first:stop] = True
    return np.asarray(is_mistimed | (is_mistimed.mean() > MAX_MISTIMED_FRACTION))


def _spans_s(times_s: Floats, flags: Flags, period_s: float) -> list[tuple[float, float]]:
    """Returns the time that each run of flagged samples takes, in order."""
    runs_s = [times_s[first:stop] for first, stop in true_runs(flags)]
    margin_s = period_s / 2
    return sorted((float(run.min()) - margin_s, float(run.max()) + margin_s) for run in runs_s)
