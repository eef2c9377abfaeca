"""An audio interface's clock, from its count of frames against the times of its callbacks.

The method is an alpha-beta filter with the gains of a growing-memory least-squares line. It runs
inside the audio callback, so it is plain arithmetic on single numbers.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass
from typing import Literal

from dyadlink.audio_gaps import CAPTURE_GAP

# A callback can come late but not early, so only the earliest of each group counts. A group lasts
# at least this long, and has at least so many callbacks.
GROUP_S = 0.1
MIN_GROUP_CALLBACKS = 8
# The line is a least-squares fit to about this many groups, kept up as a recursion.
MEMORY_GROUPS = 100
# Starting as if from a few groups keeps the first two from setting a wild rate.
FIRST_MEMORY_GROUPS = 4
# Off the line by this much, or by many times the usual scatter, frames have been lost.
MIN_JUMP_S = CAPTURE_GAP.max_step_s
JUMP_SCATTERS = 8.0
# Until the scatter is known, there is room for a rate that is over 1 % off.
FIRST_SCATTER_S = 0.0002
# The scatter is a running mean of the absolute residuals, over about this many groups.
SCATTER_GROUPS = 8
# Lost frames come in no steady rhythm. If this many groups in a row leave the line at the same
# rate, to within this fraction, then the fitted rate is wrong.
WRONG_RATE_GROUPS = 6
WRONG_RATE_SPREAD = 0.25
# Host APIs that do not fill in their times leave zeros, or count from another zero.
MAX_LATENCY_S = 1.0


class CardClock:
    """Removes the scheduling jitter from callback times. Only the audio callback calls it."""

    def __init__(self, nominal_sfreq: float) -> None:
        self.period_s = 1 / nominal_sfreq  # of one frame, at the effective rate
        self.jump_s = 0.0  # how far the clock had to step in the last callback
        self._next_s: float | None = None  # when the next callback is due
        self._has_phase = False
        self._memory = FIRST_MEMORY_GROUPS
        self._scatter_s = FIRST_SCATTER_S
        # The present group, and the least residual in it.
        self._n_frames = 0
        self._n_callbacks = 0
        self._earliest_s = math.inf
        # While groups are outliers: the residual of one that waits for a second to confirm it, the
        # part of the last residual that no jump has removed, and each one's error per frame.
        self._unconfirmed_s: float | None = None
        self._uncorrected_s = 0.0
        self._period_errors_s: deque[float] = deque(maxlen=WRONG_RATE_GROUPS)

    def tick(self, now_s: float, frames: int) -> float:
        """Returns when this callback was due. Sets `jump_s` if the clock has just had to step."""
        self.jump_s = 0.0
        due_s = now_s if self._next_s is None else self._next_s
        self._earliest_s = min(self._earliest_s, now_s - due_s)
        self._n_frames += frames
        self._n_callbacks += 1
        if self._n_callbacks >= MIN_GROUP_CALLBACKS and self._n_frames * self.period_s >= GROUP_S:
            due_s += self._end_group(self._earliest_s)
            self._earliest_s = math.inf
            self._n_frames = 0
            self._n_callbacks = 0
        self._next_s = due_s + frames * self.period_s
        return due_s

    def _end_group(self, residual_s: float) -> float:
        """Updates the fit with a group's least residual. Returns how far to move the line."""
        if not self._has_phase:  # how late the very first callback was says nothing of the rate
            self._has_phase = True
            return residual_s
        if abs(residual_s) > max(MIN_JUMP_S, JUMP_SCATTERS * self._scatter_s):
            self._check_rate((residual_s - self._uncorrected_s) / self._n_frames)
            self.jump_s = self._confirmed_jump_s(residual_s)
            self._uncorrected_s = residual_s - self.jump_s
            return self.jump_s
        self._unconfirmed_s = None
        self._uncorrected_s = 0.0
        self._period_errors_s.clear()
        self._scatter_s += (abs(residual_s) - self._scatter_s) / SCATTER_GROUPS
        self._memory = min(MEMORY_GROUPS, self._memory + 1)
        n = self._memory
        alpha = 2 * (2 * n - 1) / (n * (n + 1))
        beta = 6 / (n * (n + 1))
        self.period_s += beta * residual_s / self._n_frames
        return alpha * residual_s

    def _confirmed_jump_s(self, residual_s: float) -> float:
        """Returns the jump that an outlier shows, or 0 if the next group has to confirm it."""
        earlier_s = self._unconfirmed_s
        self._unconfirmed_s = None
        if earlier_s is not None:
            return min(residual_s, earlier_s)
        if residual_s > 0:  # a whole group can be late on a busy computer; two in a row are not
            self._unconfirmed_s = residual_s
            return 0.0
        return residual_s

    def _check_rate(self, period_error_s: float) -> None:
        """Starts the fit afresh if every frame leaves the line by the same amount."""
        errors_s = self._period_errors_s
        errors_s.append(period_error_s)
        if len(errors_s) < WRONG_RATE_GROUPS:
            return
        if max(errors_s) - min(errors_s) < WRONG_RATE_SPREAD * abs(period_error_s):
            self.period_s += sum(errors_s) / WRONG_RATE_GROUPS
            self._memory = FIRST_MEMORY_GROUPS
            self._scatter_s = FIRST_SCATTER_S
            self._has_phase = False
            errors_s.clear()


def jump_detection_delay_s(block_s: float) -> float:
    """Returns for how long at most the timestamps stay early after frames were lost."""
    # The group in which it happens, one to suspect it, and one to confirm it.
    return 3 * max(GROUP_S + block_s, MIN_GROUP_CALLBACKS * block_s)


@dataclass(frozen=True)
class Latency:
    """The time from the converter to the callback or back, and where that value came from."""

    seconds: float
    method: Literal["host times", "stated latency"]


def choose_latency(reported_s: list[float], stated_s: float, least_s: float = 0.0) -> Latency:
    """Returns the median latency that the callbacks reported or, if implausible, the stated one.

    `reported_s` is, for each callback, the time from capture to the callback or from the
    callback to playing. The result is at least `least_s`.
    """
    plausible = [seconds for seconds in reported_s if 0 < seconds < MAX_LATENCY_S]
    if 2 * len(plausible) > len(reported_s):
        return Latency(max(least_s, statistics.median(plausible)), "host times")
    return Latency(max(least_s, stated_s), "stated latency")
