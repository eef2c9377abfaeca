"""Measures an amplifier's delay by an audio loop-back channel (the "audio copy").

The delay is how much later that auxiliary channel has some audio than the recording of it does.
This is the alignment of Gonzalez et al. 2024, made every few seconds so that it also shows drift.
`gcc_phat.py` finds each lag.
"""

import itertools
import math
from collections import Counter
from typing import NamedTuple, Protocol

import numpy as np
import soxr

from dyadlink.signals import Floats
from dyadlink.sync.delay.estimate import MAX_SEARCH_S, SIGMAS, DelayPoint
from dyadlink.sync.delay.gcc_phat import Lag, find_lag

# Long enough for a few words, and so short that drift does not smear the peak.
WINDOW_S = 4.0
# So many windows in a row that do not match are tried as one, which finds a fainter signal.
POOLED_WINDOWS = 4
# Timestamps that leave a straight line by more than this, over a window, have a gap in them.
MAX_RESIDUAL_S = 0.0005
# The audio's timestamps are tested for that at this many places in a window.
N_TESTED_FRAMES = 64
# Two clicks match each other at any lag, so a match needs a neighbour that confirms it: within
# their error bounds, and what drift can do in between.
MAX_DRIFT = 300e-6
MAX_DRIFTED_S = 0.01
# A point with a wider error bound than this is of no use.
MAX_BOUND_S = 0.012

REASONS = {
    "short": f"there are not two unbroken segments of {WINDOW_S:g} s",
    "flat": "the signal is flat",
    "silent": "the audio is silent",
    "unlike": f"nothing is like the audio, at any delay within {MAX_SEARCH_S:g} s",
    "repeats": "the audio repeats itself, and fits at several delays",
    "vague": f"too little of the audio is left to tell its delay to {MAX_BOUND_S * 1000:g} ms",
    "scattered": "no two segments match at the same delay",
}


class TimedAudio(Protocol):
    """Recorded audio, with times in the clock of the amplifier's timestamps."""

    sfreq: float

    def read(self, start: int, stop: int) -> Floats:
        """Returns (frames,), with silence before the first frame and after the last."""

    def local_s(self, frames: Floats) -> Floats: ...

    def frame_at(self, local_s: Floats) -> Floats: ...


class _WindowLag(NamedTuple):
    """The lag of one window, and the time of its middle in the audio."""

    at_s: float
    lag: Lag

    def agrees_with(self, other: "_WindowLag") -> bool:
        drifted_s = min(MAX_DRIFT * abs(self.at_s - other.at_s), MAX_DRIFTED_S)
        allowed_s = SIGMAS * (self.lag.error_s + other.lag.error_s) + drifted_s
        return abs(self.lag.lag_s - other.lag.lag_s) <= allowed_s


class AudioCopyDelay:
    """Matches the loop-back channel with the audio, window by window.

    It is given the channel a block at a time, and holds no more than a few windows of it.
    """

    def __init__(self, sfreq: float, audio: TimedAudio) -> None:
        self._sfreq = sfreq
        self._audio = audio
        self._window_length = round(WINDOW_S * sfreq)
        # Values and times, as (2, samples): those not yet used, and the last unmatched windows.
        self._pending: Floats = np.empty((2, 0))
        self._unmatched: list[Floats] = []
        self._matches: list[_WindowLag] = []
        self._failures: Counter[str] = Counter()  # by key of REASONS
        self._expected_s = 0.0  # the middle of the search

    def add(self, values: Floats, times_s: Floats) -> None:
        """Adds the channel's next samples, (samples,) each."""
        self._pending = np.concatenate([self._pending, [values, times_s]], axis=1)
        while self._pending.shape[1] >= self._window_length:
            window = self._pending[:, : self._window_length]
            n_used = self._after_last_gap(window)
            if n_used:
                self._unmatched = []
            else:
                self._match(window.copy())
                n_used = self._window_length
            self._pending = self._pending[:, n_used:]

    @property
    def points(self) -> list[DelayPoint]:
        """One for each window that matched."""
        return [point for point in self._confirmed_points() if point.bound_s < MAX_BOUND_S]

    def failure_reason(self) -> str:
        """Returns a clause on why there are no points."""
        if self._confirmed_points():
            return REASONS["vague"]
        if len(self._matches) + self._failures.total() < 2:
            return REASONS["short"]
        if len(self._matches) > self._failures.total():
            return REASONS["scattered"]
        ((commonest, _),) = self._failures.most_common(1)
        return REASONS[commonest]

    def _after_last_gap(self, window: Floats) -> int:
        """Returns how many samples to drop from a window that has a gap, or 0 if it has none."""
        values, times_s = window
        is_regular = np.abs(np.diff(times_s) * self._sfreq - 1) < 0.5  # within half a period
        is_unbroken = np.isfinite(values[:-1]) & is_regular
        if is_unbroken.all() and np.isfinite(values[-1]):
            return 0
        return int(np.flatnonzero(~is_unbroken).max(initial=0)) + 1

    def _confirmed_points(self) -> list[DelayPoint]:
        """Returns the matches that agree with a neighbour."""
        agreements = [one.agrees_with(other) for one, other in itertools.pairwise(self._matches)]
        padded = [False, *agreements, False]
        kept = [match for at, match in enumerate(self._matches) if padded[at] or padded[at + 1]]
        if not kept:
            return []
        # The amplifier's filter biases every window alike.
        curvature_s = abs(float(np.median([lag.curvature_s for _, lag in kept])))
        dispersion_s = float(np.median([lag.dispersion_s for _, lag in kept]))
        shared_s = max(curvature_s, dispersion_s)
        return [
            DelayPoint(at_s, lag.lag_s, SIGMAS * lag.error_s + shared_s, shared_s)
            for at_s, lag in kept
        ]

    def _match(self, window: Floats) -> None:
        lag = self._find_lag(window)
        if isinstance(lag, str):
            self._failures[lag] += 1
            self._unmatched.append(window)
            if len(self._unmatched) < POOLED_WINDOWS:
                return
            window = np.concatenate(self._unmatched, axis=1)
            lag = self._find_lag(window)
        self._unmatched = []
        if isinstance(lag, str):
            return
        match = _WindowLag(float(window[1].mean()) - lag.lag_s, lag)
        # Over hours, drift can carry the delay out of reach of a search that stays where it began.
        if self._matches and self._matches[-1].agrees_with(match):
            self._expected_s = lag.lag_s
        self._matches.append(match)

    def _find_lag(self, window: Floats) -> Lag | str:
        """Returns how much later the window is than its audio, or a key of REASONS."""
        values, times_s = window
        if not np.ptp(values):
            return "flat"
        # The audio's effective rate comes from the part that should match: its margins may have
        # gaps.
        first_frame, last_frame = self._audio.frame_at(times_s[[0, -1]] - self._expected_s)
        if not last_frame > first_frame:
            return "short"
        frames = np.linspace(first_frame, last_frame, N_TESTED_FRAMES)
        channel_line = _fit_line(np.arange(0.0, len(times_s)), times_s)
        audio_line = _fit_line(frames - first_frame, self._audio.local_s(frames))
        if channel_line is None or audio_line is None:
            return "short"
        first_s, period_s = channel_line
        _, frame_s = audio_line

        margin = MAX_SEARCH_S / frame_s
        start = math.floor(first_frame - margin)
        audio = self._audio.read(start, math.ceil(last_frame + margin)).astype(np.float64)
        if not np.ptp(audio) > 0:
            return "silent"
        found = find_lag(values, soxr.resample(audio, 1 / frame_s, 1 / period_s), 1 / period_s)
        if isinstance(found, str):
            return found

        # The audio's own timestamps, at the start, middle and end of the part that matched.
        half_s = (len(values) - 1) / 2 * period_s
        matched_frames = start + (found.lag_s + np.array([0, half_s, 2 * half_s])) / frame_s
        matched_s = self._audio.local_s(matched_frames)
        if np.abs(np.diff(matched_s) - half_s).max() > 2 * MAX_RESIDUAL_S:
            return "short"
        return found._replace(lag_s=first_s + half_s - float(matched_s[1]))


def _fit_line(counts: Floats, times_s: Floats) -> tuple[float, float] | None:
    """Returns the time at count 0 and the period, or None if the times do not lie on a line."""
    period_s, intercept_s = np.polyfit(counts, times_s - times_s[0], 1)
    residuals_s = times_s - times_s[0] - intercept_s - period_s * counts
    if np.abs(residuals_s).max() < MAX_RESIDUAL_S:
        return float(times_s[0] + intercept_s), float(period_s)
    return None
