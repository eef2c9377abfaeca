"""An amplifier's delay: how much later its auxiliary channel has a sound than the recording does.

This is the alignment of Gonzalez et al. 2024, made every few seconds so that it also gives drift.
"""

import math
from collections import Counter
from typing import Protocol

import numpy as np
import soxr

from dyadlink.signals import Floats
from dyadlink.sync.delay.estimate import MAX_SEARCH_S, SIGMAS, DelayPoint
from dyadlink.sync.delay.gcc_phat import Lag, find_lag

# Long enough for a few words, and so short that drift does not smear the peak.
WINDOW_S = 4.0
# So many windows in a row that do not match are tried as one, which finds a fainter copy.
POOLED = 4
# Stamps that leave a straight line by more than this, over a window, have a gap in them.
MAX_CROOKED_S = 0.0005
# Two clicks match each other at any lag, so a match needs a neighbour that bears it out: within
# their bounds, and what drift can do in between.
MAX_DRIFT = 300e-6
MAX_DRIFTED_S = 0.01
MAX_BOUND_S = 0.012

REASONS = {
    "short": f"there are not two unbroken stretches of {WINDOW_S:g} s",
    "flat": "the signal is flat",
    "silent": "the sound is silent",
    "unlike": f"nothing is like the sound, at any delay within {MAX_SEARCH_S:g} s",
    "repeats": "the sound repeats itself, and fits at several delays",
    "vague": f"too little of the sound is left to tell its delay to {MAX_BOUND_S * 1000:g} ms",
    "scattered": "no two stretches match at the same delay",
}


class TimedAudio(Protocol):
    """A recorded sound, with times in the clock of the amplifier's stamps."""

    sfreq: float

    def read(self, start: int, stop: int) -> Floats:
        """(frames,), with silence before the first and after the last."""

    def local_s(self, frames: Floats) -> Floats: ...

    def frame_at(self, local_s: Floats) -> Floats: ...


class AudioCopyDelay:
    """Takes the auxiliary channel a block at a time, and holds no more than a few windows of it."""

    def __init__(self, sfreq: float, sound: TimedAudio) -> None:
        self._sfreq = sfreq
        self._sound = sound
        self._size = round(WINDOW_S * sfreq)
        self._waiting: Floats = np.empty((2, 0))
        self._unmatched: list[Floats] = []
        self._matches: list[tuple[float, Lag]] = []
        self._failures: Counter[str] = Counter()
        self._expected_s = 0.0

    def add(self, values: Floats, times_s: Floats) -> None:
        self._waiting = np.concatenate([self._waiting, [values, times_s]], axis=1)
        while self._waiting.shape[1] >= self._size:
            values, times_s = self._waiting[:, : self._size]
            is_sound = np.isfinite(values[:-1]) & (np.abs(np.diff(times_s) * self._sfreq - 1) < 0.5)
            if is_sound.all() and np.isfinite(values[-1]):
                self._take(self._waiting[:, : self._size].copy())
                self._waiting = self._waiting[:, self._size :]
            else:  # the next window begins after the last gap
                self._unmatched = []
                self._waiting = self._waiting[:, np.flatnonzero(~is_sound).max(initial=0) + 1 :]

    @property
    def points(self) -> list[DelayPoint]:
        """One for each window that matched."""
        return [point for point in self._borne_out() if point.bound_s < MAX_BOUND_S]

    def _borne_out(self) -> list[DelayPoint]:
        matches = self._matches
        alike = [False, *map(_bear_out, matches, matches[1:]), False]
        kept = [match for at, match in enumerate(matches) if alike[at] or alike[at + 1]]
        if not kept:
            return []
        bend_s = abs(float(np.median([lag.bend_s for _, lag in kept])))
        shared_s = max(bend_s, float(np.median([lag.doubt_s for _, lag in kept])))
        return [
            DelayPoint(at_s, lag.lag_s, SIGMAS * lag.error_s + shared_s, shared_s)
            for at_s, lag in kept
        ]

    def failure_reason(self) -> str:
        """A clause on why there are no points."""
        if self._borne_out():
            return REASONS["vague"]
        if len(self._matches) + self._failures.total() < 2:
            return REASONS["short"]
        if len(self._matches) > self._failures.total():
            return REASONS["scattered"]
        return REASONS[self._failures.most_common(1)[0][0]]

    def _take(self, window: Floats) -> None:
        """Takes values and times as (2, samples)."""
        lag = self._lag(window[0], window[1])
        if isinstance(lag, str):
            self._failures[lag] += 1
            self._unmatched.append(window)
            if len(self._unmatched) < POOLED:
                return
            window = np.concatenate(self._unmatched, axis=1)
            lag = self._lag(window[0], window[1])
        self._unmatched = []
        if isinstance(lag, str):
            return
        self._matches.append((float(window[1].mean()) - lag.lag_s, lag))
        # Over hours, drift can carry the delay out of reach of a search that stays where it began.
        if len(self._matches) > 1 and _bear_out(*self._matches[-2:]):
            self._expected_s = lag.lag_s

    def _lag(self, values: Floats, times_s: Floats) -> Lag | str:
        if not np.ptp(values):
            return "flat"
        # The sound's true rate comes from the stretch that should match: its margins may have gaps.
        ends = self._sound.frame_at(times_s[[0, -1]] - self._expected_s)
        frames = np.linspace(ends[0], ends[1], 64)
        ours = _line(np.arange(0.0, len(times_s)), times_s)
        theirs = None
        if ends[1] > ends[0]:
            theirs = _line(frames - ends[0], self._sound.local_s(frames))
        if ours is None or theirs is None:
            return "short"
        (first_s, period_s) = ours
        (_, frame_s) = theirs
        margin = MAX_SEARCH_S / frame_s
        start = math.floor(ends[0] - margin)
        sound = self._sound.read(start, math.ceil(ends[1] + margin)).astype(np.float64)
        if not np.ptp(sound) > 0:
            return "silent"
        found = find_lag(values, soxr.resample(sound, 1 / frame_s, 1 / period_s), 1 / period_s)
        if isinstance(found, str):
            return found
        # The sound's own stamps are asked for the time of what matched.
        middle_s = (len(values) - 1) / 2 * period_s
        matched = start + (found.lag_s + np.array([0, middle_s, 2 * middle_s])) / frame_s
        matched_s = self._sound.local_s(matched)
        if np.abs(np.diff(matched_s) - middle_s).max() > 2 * MAX_CROOKED_S:
            return "short"
        return found._replace(lag_s=first_s + middle_s - float(matched_s[1]))


def _line(counts: Floats, times_s: Floats) -> tuple[float, float] | None:
    """The time at count 0 and the period, if the times lie on a line."""
    period_s, first_s = np.polyfit(counts, times_s - times_s[0], 1)
    crooked_s = np.abs(times_s - times_s[0] - first_s - period_s * counts).max()
    return (float(times_s[0] + first_s), float(period_s)) if crooked_s < MAX_CROOKED_S else None


def _bear_out(one: tuple[float, Lag], other: tuple[float, Lag]) -> bool:
    drifted_s = min(MAX_DRIFT * abs(one[0] - other[0]), MAX_DRIFTED_S)
    allowed_s = SIGMAS * (one[1].error_s + other[1].error_s) + drifted_s
    return abs(one[1].lag_s - other[1].lag_s) <= allowed_s
