"""Finds where a driver or a device sends one buffer again and again.

A live input has noise in its lowest bits, so it never repeats itself to the bit, however alike the
sounds or the brain's responses are.
"""

import numpy as np
from numpy.typing import NDArray

from dyadlink.assessment.seconds import SecondCutter, SignalSecond
from dyadlink.assessment.stretch_log import Persistence
from dyadlink.signals import Flags, Floats

# Longer than a driver's ring buffer, and shorter than a passage that a file presents again.
MAX_PERIOD_S = 20.0
# Audio has shorter buffers, and far more samples to search. This is 5.5 s at 48 kHz.
MAX_PERIOD_SAMPLES = 2**18
# Epochs that overlapped and were joined repeat for a period at most, as does a sound played twice.
MIN_PERIODS = 1.5
MIN_LOOP_S = 1.0
LOOP_PERSISTENCE = Persistence(hold_s=1)
# So much of each second's end is looked for in the past.
SOUGHT_S = 0.25
MIN_SOUGHT_SAMPLES = 16
# What changes in fewer of its samples is silent, flat or at a rail, and has rules of its own.
MIN_CHANGING_SHARE = 0.1
# So many samples thin out the possible periods, and so many of the shortest are then tried in full.
N_PROBES = 16
N_TRIED = 4
# Computed sines, as people record to check their timing, repeat too. Each sample of up to four is a
# linear function of the eight before, to this share of the signal. No recorded one is.
TONE_ORDER = 8
TONE_RESIDUAL = 1e-5
TONE_SAMPLES = 256

Checksums = NDArray[np.uint32]


class LoopFinder:
    """Keeps a checksum of each sample of the latest seconds, in a ring."""

    def __init__(self, sfreq: float) -> None:
        self._max_period = min(MAX_PERIOD_SAMPLES, round(MAX_PERIOD_S * sfreq))
        self._n_sought = max(MIN_SOUGHT_SAMPLES, round(SOUGHT_S * sfreq))
        self._ring: Checksums = np.zeros(self._max_period + round(2 * sfreq) + 1, np.uint32)
        self._n_seen = 0
        self._period = 0  # in samples, at the end of the latest second; 0 if there was no loop
        self._run_s = (-np.inf, -np.inf)  # the latest time in which every sample was a repeat

    def looped_spans_s(self, second: SignalSecond) -> list[tuple[float, float]]:
        """Takes the next second. Returns the loops that reach into it, each from its start."""
        bits = second.data.astype(np.float32, copy=False).view(np.uint32)
        checksums = bits[0] if len(bits) == 1 else bits.sum(axis=0, dtype=np.uint32)
        self._append(checksums)
        earlier_period = self._period
        self._period = self._find_period(checksums[-self._n_sought :])
        latest = second.data[:, -min(self._n_sought, TONE_SAMPLES) :]
        if self._period and _is_tone(latest, self._period):
            self._period = 0
        periods = {earlier_period, self._period} - {0}
        if not periods:
            return []
        is_repeated = np.any([self._repeats(checksums, period) for period in periods], axis=0)
        least_s = max(MIN_LOOP_S, MIN_PERIODS * max(periods) / second.sfreq)
        loops_s = []
        for start_s, stop_s in second.spans_s(is_repeated, SOUGHT_S):
            since_s, until_s = self._run_s
            self._run_s = (since_s if start_s <= until_s else start_s, stop_s)
            if stop_s - self._run_s[0] >= least_s:
                loops_s.append(self._run_s)
        return loops_s

    def _append(self, checksums: Checksums) -> None:
        kept = checksums[-len(self._ring) :]
        self._n_seen += len(checksums)
        first = (self._n_seen - len(kept)) % len(self._ring)
        to_end, wrapped = np.split(kept, [len(self._ring) - first])
        self._ring[first : first + len(to_end)] = to_end
        self._ring[: len(wrapped)] = wrapped

    def _find_period(self, sought: Checksums) -> int:
        """Returns how many samples ago the latest ones were there before, or 0."""
        n_changes = np.count_nonzero(sought[1:] != sought[:-1])
        if len(sought) < self._n_sought or n_changes < MIN_CHANGING_SHARE * len(sought):
            return 0
        if self._period and self._repeats(sought, self._period).all():
            return self._period
        first = self._n_seen - len(sought)
        rarest = int(sought.argmax())
        periods = (first + rarest - np.flatnonzero(self._ring == sought[rarest])) % len(self._ring)
        periods = periods[(periods > 0) & (periods <= min(first, self._max_period))]
        for probe in range(0, len(sought), len(sought) // N_PROBES):
            if not len(periods):
                return 0
            periods = periods[self._at(first + probe - periods) == sought[probe]]
        shortest = np.sort(periods)[:N_TRIED].tolist()
        return next((period for period in shortest if self._repeats(sought, period).all()), 0)

    def _repeats(self, latest: Checksums, period: int) -> Flags:
        """Returns (samples,): whether each of the latest is the same as `period` samples before."""
        earlier = np.arange(self._n_seen - len(latest), self._n_seen) - period
        return np.asarray((self._at(earlier) == latest) & (earlier >= 0))

    def _at(self, samples: NDArray[np.intp]) -> Checksums:
        return self._ring[samples % len(self._ring)]


def _is_tone(data: Floats, period: int) -> bool:
    """Whether the largest of (channels, samples) is a few sines with no noise."""
    data = np.nan_to_num(data.astype(float), posinf=0, neginf=0)
    samples = data[data.std(axis=1).argmax()]
    # With as many terms as a period has samples, any loop is predicted.
    order = min(TONE_ORDER, period // 2, len(samples) // 4)
    windows = np.lib.stride_tricks.sliding_window_view(samples, order + 1)
    windows = windows - windows.mean(axis=0)
    weights, *_ = np.linalg.lstsq(windows[:, :-1], windows[:, -1], rcond=None)
    residual = windows[:, -1] - windows[:, :-1] @ weights
    return bool(residual.std() < TONE_RESIDUAL * samples.std())


def has_loop(data: Floats, sfreq: float) -> bool:
    """Whether a few seconds of (channels, samples) have one buffer again and again."""
    cutter = SecondCutter(sfreq)
    finder = LoopFinder(sfreq)
    return any(map(finder.looped_spans_s, [*cutter.push(data, 0.0), *cutter.flush()]))
