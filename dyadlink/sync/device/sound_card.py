"""A sound card's clock, from its count of frames against the times of its callbacks.

It runs inside the callback, so it is plain arithmetic on single numbers.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass
from typing import Literal

# A callback can come late but not early, so only the earliest of each group counts.
GROUP_S = 0.1
MIN_GROUP = 8
# The line is a least-squares fit to about this many groups, kept up as a recursion.
MEMORY = 100
# Starting as if from a few groups keeps the first two from setting a wild rate.
FIRST_MEMORY = 4
# Off the line by this much, or by many times the usual scatter, the card has lost frames.
MIN_JUMP_S = 0.0002
JUMP_SCATTERS = 8.0
# Until the scatter is known, there is room for a rate that is over 1 % off.
FIRST_SCATTER_S = 0.0002
# Lost frames come in no steady rhythm. This many groups that slip alike are a wrong rate.
STEADY_SLIPS = 6
SLIP_SPREAD = 0.25
# Host APIs that do not fill in their times leave zeros, or count from another zero.
MAX_LATENCY_S = 1.0


class CardClock:
    def __init__(self, nominal_sfreq: float) -> None:
        self.period_s = 1 / nominal_sfreq
        self._next_s: float | None = None
        self._memory = FIRST_MEMORY
        self._scatter_s = FIRST_SCATTER_S
        self._earliest_s = math.inf
        self._frames = 0
        self._calls = 0
        self._is_placed = False
        self._suspect_s: float | None = None
        self._left_s = 0.0
        self._slips_s: deque[float] = deque(maxlen=STEADY_SLIPS)
        self.jump_s = 0.0

    def tick(self, now_s: float, frames: int) -> float:
        """When this callback was due. Sets `jump_s` if the clock has just had to step."""
        self.jump_s = 0.0
        due_s = now_s if self._next_s is None else self._next_s
        self._earliest_s = min(self._earliest_s, now_s - due_s)
        self._frames += frames
        self._calls += 1
        if self._calls >= MIN_GROUP and self._frames * self.period_s >= GROUP_S:
            due_s += self._correction(self._earliest_s)
            self._earliest_s = math.inf
            self._frames = 0
            self._calls = 0
        self._next_s = due_s + frames * self.period_s
        return due_s

    def _correction(self, error_s: float) -> float:
        if not self._is_placed:  # how late the very first callback was says nothing of the rate
            self._is_placed = True
            return error_s
        if abs(error_s) > max(MIN_JUMP_S, JUMP_SCATTERS * self._scatter_s):
            self._watch_rate((error_s - self._left_s) / self._frames)
            self.jump_s = self._jump(error_s)
            self._left_s = error_s - self.jump_s
            return self.jump_s
        self._suspect_s = None
        self._left_s = 0.0
        self._slips_s.clear()
        self._scatter_s += (abs(error_s) - self._scatter_s) / 8
        n = self._memory = min(MEMORY, self._memory + 1)
        self.period_s += 6 / (n * (n + 1)) * error_s / self._frames
        return 2 * (2 * n - 1) / (n * (n + 1)) * error_s

    def _jump(self, error_s: float) -> float:
        suspect_s = self._suspect_s
        self._suspect_s = None
        # A whole group can be late on a busy computer; two in a row are not.
        if error_s > 0 and suspect_s is None:
            self._suspect_s = error_s
            return 0.0
        return error_s if suspect_s is None else min(error_s, suspect_s)

    def _watch_rate(self, slip_s: float) -> None:
        """Starts the fit afresh if every frame slips off the line by the same amount."""
        slips_s = self._slips_s
        slips_s.append(slip_s)
        if len(slips_s) == STEADY_SLIPS and max(slips_s) - min(slips_s) < SLIP_SPREAD * abs(slip_s):
            self.period_s += sum(slips_s) / STEADY_SLIPS
            self._memory = FIRST_MEMORY
            self._scatter_s = FIRST_SCATTER_S
            self._is_placed = False
            slips_s.clear()


def jump_detection_delay_s(block_s: float) -> float:
    """For how long at most a card's stamps stay early after it has lost frames."""
    # The group in which it happens, one to suspect it, and one to be sure.
    return 3 * max(GROUP_S + block_s, MIN_GROUP * block_s)


@dataclass(frozen=True)
class Latency:
    """From the converter to the callback or back, and where that figure came from."""

    seconds: float
    method: Literal["host times", "stated latency"]


def choose_latency(reported_s: list[float], stated_s: float, least_s: float = 0.0) -> Latency:
    """The latency that the callbacks reported, if it can be true; otherwise the stream's own.

    `reported_s` is, for each callback, the time from capture to the callback or from the
    callback to playing.
    """
    plausible = [seconds for seconds in reported_s if 0 < seconds < MAX_LATENCY_S]
    if 2 * len(plausible) > len(reported_s):
        return Latency(max(least_s, statistics.median(plausible)), "host times")
    return Latency(max(least_s, stated_s), "stated latency")
