"""An amplifier's own clock, fitted from its count of samples against their noisy stamps."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Block, Floats, join

# Stamps that leave the line are held back this long. If they return to it they were only late;
# if not, samples were lost or the source's clock jumped.
HOLD_S = 0.5
# The hold is counted on the stamps, so that a burst after a stall passes. Stamps that stand
# still must not hold samples back for ever.
MAX_HOLD_S = 5.0
# The line goes through one median for each stretch of this length, over the last minute.
STRETCH_S = 0.25
HISTORY = 240
# A stamp is on the line within this many standard deviations of the source's own jitter, and
# always within a millisecond or most of a period.
TOLERANCE_SIGMAS = 6.0
MIN_TOLERANCE_S = 0.001
MIN_TOLERANCE_PERIODS = 0.75
# Real rates have been found 0.16 % from their label.
TYPICAL_RATE_ERROR = 0.002
# Stamps return to a refitted line gently: a step would show as a click on the grid.
MAX_SLEW = 0.01


@dataclass(frozen=True)
class Fitted:
    """Samples with stamps from the fitted clock. `step_s` is how far it jumped just before."""

    block: Block
    step_s: float = 0.0


class SampleClock:
    """Restamps a source. A gap or a jump starts a new segment and is never smoothed over."""

    def __init__(self, nominal_sfreq: float) -> None:
        self._period_s = self._prior_period_s = 1 / nominal_sfreq
        self._pending: Block | None = None
        self._count = 0  # samples given out in this segment
        self._origin_s: float | None = None  # the line, at the segment's first sample
        self._last_s: float | None = None
        self._jitter_s = 0.0
        self._points: deque[tuple[float, float]] = deque(maxlen=HISTORY)
        self._stretch: list[Floats] = []

    @property
    def sfreq(self) -> float:
        return 1 / self._period_s

    def push(self, block: Block) -> list[Fitted]:
        if self._pending is not None:
            block = join([self._pending, block])
        done = []
        while len(block):
            if self._origin_s is None:
                if not self._held_long_enough(block):
                    break
                self._begin_segment(block)
            if count := self._count_on_line(block):
                done.append(self._give(block[:count]))
                block = block[count:]
            elif self._held_long_enough(block):
                self._origin_s = None
            else:
                break
        self._pending = block if len(block) else None
        return done

    def flush(self) -> list[Fitted]:
        """Gives what is held back, because nothing more is coming to decide it."""
        block, self._pending = self._pending, None
        if block is None:
            return []
        self._begin_segment(block)
        return [self._give(block)]

    def _held_long_enough(self, block: Block) -> bool:
        counted_s = len(block) * self._period_s
        stamped_s = float(np.ptp(block.times_s))
        return counted_s >= MAX_HOLD_S or min(counted_s, stamped_s) >= HOLD_S

    def _begin_segment(self, block: Block) -> None:
        self._count, self._origin_s, self._prior_period_s = 0, 0.0, self._period_s
        residuals = self._residuals(block[: max(1, round(HOLD_S / self._period_s))])
        # A real sample, not a mean of two, so that at least one lies on the new line.
        self._origin_s = float(np.sort(residuals)[(len(residuals) - 1) // 2])
        if not self._points:
            self._jitter_s = _spread(residuals)
        self._points.clear()
        self._stretch = []

    def _residuals(self, block: Block) -> Floats:
        assert self._origin_s is not None
        counts = self._count + np.arange(len(block))
        return np.asarray(block.times_s - (self._origin_s + counts * self._period_s))

    def _count_on_line(self, block: Block) -> int:
        """How many samples there are up to the last one that is on the line."""
        tolerance_s = max(
            TOLERANCE_SIGMAS * self._jitter_s,
            MIN_TOLERANCE_S,
            MIN_TOLERANCE_PERIODS * self._period_s,
        )
        on_line = np.flatnonzero(np.abs(self._residuals(block)) <= tolerance_s)
        return int(on_line[-1]) + 1 if len(on_line) else 0

    def _give(self, block: Block) -> Fitted:
        assert self._origin_s is not None
        counts = self._count + np.arange(len(block))
        times_s = self._origin_s + counts * self._period_s
        step_s = 0.0
        if self._last_s is not None:
            step_s = float(times_s[0] - self._last_s - self._period_s)
        if self._count:
            allowed_s = MAX_SLEW * self._period_s * np.arange(1, len(block) + 1)
            times_s -= np.sign(step_s) * np.maximum(abs(step_s) - allowed_s, 0)
            step_s = 0.0
        self._stretch.append(self._residuals(block))
        self._count += len(block)
        self._last_s = float(times_s[-1])
        if sum(map(len, self._stretch)) * self._period_s >= STRETCH_S:
            self._refit()
        return Fitted(Block(block.data, times_s), step_s)

    def _refit(self) -> None:
        assert self._origin_s is not None
        residuals, self._stretch = np.concatenate(self._stretch), []
        middle = self._count - (len(residuals) + 1) / 2
        line_s = self._origin_s + middle * self._period_s
        self._points.append((middle, line_s + float(np.median(residuals))))
        self._jitter_s += (_spread(residuals, around=0.0) - self._jitter_s) / 8

        counts, times_s = np.array(self._points).T
        centre = counts.mean()
        excess_s = times_s - times_s.mean() - (counts - centre) * self._prior_period_s
        # A few noisy points say less about the rate than its label does.
        prior = (self._jitter_s / (TYPICAL_RATE_ERROR * self._prior_period_s)) ** 2
        spread = float((counts - centre) @ (counts - centre)) + prior
        change = float((counts - centre) @ excess_s) / spread if spread else 0.0
        self._period_s = self._prior_period_s + change
        self._origin_s = float(times_s.mean() - centre * self._period_s)


def _spread(values: Floats, around: float | None = None) -> float:
    """A standard deviation that a few wild values cannot move."""
    centre = np.median(values) if around is None else around
    return 1.4826 * float(np.median(np.abs(values - centre)))
