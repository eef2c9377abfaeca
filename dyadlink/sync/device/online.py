"""An amplifier's own clock, fitted from its count of samples against their noisy stamps."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Block, Floats, join, pop_samples
from dyadlink.sync.device.jitter_model import is_bunched, is_nominal_step, spread
from dyadlink.sync.device.line_fit import LinearClockFit

# Stamps that leave the line are held back this long. If they return to it they were only late;
# if they settle on a line beside it, samples were lost or the source's clock jumped.
HOLD_S = 0.5
# A chunk that was stamped on arrival is one opinion, however many samples it has, and a few late
# chunks in a row are common.
HOLD_OPINIONS = 8
SAME_STAMP_PERIODS = 0.05
# Stamps that never settle must not hold samples back for ever.
MAX_HOLD_S = 5.0
# The backlog after a stall comes far faster than real time, so holding more of it costs no wait.
MAX_BURST_S = 30.0
# The line is refitted after each stretch of this length.
STRETCH_S = 0.25
# A stamp is on the line within this many standard deviations of the source's own jitter, and
# always within a millisecond or most of a period. A smaller gap shows only in many stamps.
TOLERANCE_SIGMAS = 6.0
MIN_TOLERANCE_S = 0.001
MIN_TOLERANCE_PERIODS = 0.75
# The jitter is judged on a few stamps from each of the last stretches. It comes from the quarter
# of them that is nearest to the line, because one delay makes a whole queue of stamps late.
JITTER_STAMPS = 8
JITTER_STRETCHES = 64
QUARTILE_SIGMAS = 0.319
# It may not fall by more than this for each stretch, lest a quiet second make the
# ordinary jitter after it look like a gap.
JITTER_DECAY = 0.95
# Stamps that scatter more than this are reported as breaks, and not averaged into a fiction.
MAX_JITTER_S = 0.03
# Stamps return to a refitted line gently: a step would show as a click on the grid.
MAX_SLEW = 0.01


@dataclass(frozen=True)
class TimedBlock:
    """Samples with stamps from the fitted clock. `step_s` is how far it jumped just before."""

    block: Block
    step_s: float = 0.0


class SampleClock:
    """Restamps a source. A gap or a jump starts a new segment and is never smoothed over."""

    def __init__(self, nominal_sfreq: float) -> None:
        self._label_s = 1 / nominal_sfreq
        self._line = LinearClockFit(self._label_s)
        self._held: deque[Block] = deque()  # one for each arrival
        self._count = 0  # samples given out
        self._has_stepped = False
        self._last_s: float | None = None
        self._jitter_s = 0.0
        self._deviations: deque[Floats] = deque(maxlen=JITTER_STRETCHES)
        self._stretch: list[Floats] = []

    @property
    def sfreq(self) -> float:
        return 1 / self._period_s

    @property
    def _period_s(self) -> float:
        return self._line.period_s

    def push(self, block: Block) -> list[TimedBlock]:
        """Takes the samples of one arrival, and gives all whose time is decided."""
        done = []
        # A long block is judged piece by piece, so that no break can hide inside it.
        piece = math.ceil(HOLD_S / self._period_s)
        for start in range(0, len(block), piece):
            self._held.append(_dated_back(block[start : start + piece], self._period_s))
            done += self._release(is_final=False)
        return done

    def flush(self) -> list[TimedBlock]:
        """Gives what is held back, because nothing more is coming to decide it."""
        return self._release(is_final=True)

    def _release(self, is_final: bool) -> list[TimedBlock]:
        done = []
        while self._held:
            residuals = self._residuals(np.concatenate([block.times_s for block in self._held]))
            on_line = np.flatnonzero(np.abs(residuals) <= self._tolerance_s())
            if self._last_s is not None and len(on_line):
                done.append(self._give(int(on_line[-1]) + 1))
            elif is_final and 0 < residuals.min() <= self._latest_s():
                done.append(self._give(len(residuals)))
            elif is_final or self._has_settled(residuals):
                done.append(self._give(self._begin_segment(residuals)))
            else:
                break
        return done

    def _tolerance_s(self) -> float:
        return max(
            TOLERANCE_SIGMAS * self._jitter_s,
            MIN_TOLERANCE_S,
            MIN_TOLERANCE_PERIODS * self._period_s,
        )

    def _latest_s(self) -> float:
        """How late this source has lately been without losing anything."""
        return max((float(stamps.max()) for stamps in self._deviations), default=0.0)

    def _residuals(self, times_s: Floats) -> Floats:
        return np.asarray(times_s - self._line.times_s(self._samples(len(times_s))))

    def _samples(self, count: int) -> Floats:
        """The numbers of the next samples to be given out."""
        return np.arange(self._count, self._count + count, dtype=float)

    def _opinions(self, residuals: Floats) -> list[int]:
        """The held samples that were stamped anew, and not just dated from a neighbour."""
        is_new = np.abs(np.diff(residuals, prepend=np.inf)) > SAME_STAMP_PERIODS * self._period_s
        is_new[np.cumsum([len(block) for block in self._held])[:-1]] = True
        return list(np.flatnonzero(is_new))

    def _recent(self, residuals: Floats) -> Floats:
        """The last held stamps, going back over enough time and enough opinions."""
        by_time = max(0, len(residuals) - math.ceil(HOLD_S / self._period_s))
        return residuals[min(by_time, *self._opinions(residuals)[-HOLD_OPINIONS:]) :]

    def _has_settled(self, residuals: Floats) -> bool:
        """Whether the held stamps, of which none is on the line, are to begin a new one."""
        held_s = len(residuals) * self._period_s
        if held_s < HOLD_S:
            return False
        if held_s < MAX_HOLD_S and len(self._opinions(residuals)) < HOLD_OPINIONS:
            return False
        recent = self._recent(residuals)
        is_burst = recent[0] - recent[-1] > len(recent) * self._period_s / 2
        if self._last_s is None:
            return not is_burst or held_s >= MAX_HOLD_S
        if held_s >= (MAX_BURST_S if is_burst and recent[-1] > 0 else MAX_HOLD_S):
            return True
        # A source that is still catching up has stamps that slide, and so scatter.
        spread_s = spread(recent)
        is_steady = spread_s <= self._tolerance_s() / 2
        return is_steady and abs(float(np.median(recent))) > TOLERANCE_SIGMAS * spread_s

    def _begin_segment(self, residuals: Floats) -> int:
        """Moves the line to the held stamps. Gives their number, up to the last one on it."""
        if self._last_s is None:
            recent = self._recent(residuals)
            # A queue of late stamps inflates the first estimate, and an early gap the second.
            early_s = float(np.quantile(recent, 0.3) - recent.min())
            self._jitter_s = min(spread(recent), early_s, MAX_JITTER_S)
        # A stamp can be late by any amount but hardly early, so the earliest ones show the line.
        tolerance_s = self._tolerance_s()
        early = np.sort(residuals[residuals <= residuals.min() + tolerance_s])
        shift_s = float(early[0 if self._line.is_one_sided else (len(early) - 1) // 2])
        self._line.step(shift_s)
        self._stretch = []
        self._has_stepped = True
        return int(np.flatnonzero(np.abs(residuals - shift_s) <= tolerance_s)[-1]) + 1

    def _give(self, count: int) -> TimedBlock:
        block = join(pop_samples(self._held, count))
        times_s = self._line.times_s(self._samples(count))
        step_s = 0.0
        if self._last_s is not None:
            step_s = float(times_s[0] - self._last_s - self._period_s)
        if not self._has_stepped:
            allowed_s = MAX_SLEW * self._period_s * np.arange(1, count + 1)
            times_s -= np.sign(step_s) * np.maximum(abs(step_s) - allowed_s, 0)
            step_s = 0.0
        self._stretch.append(block.times_s)
        self._count += count
        self._last_s = float(times_s[-1])
        self._has_stepped = False
        if sum(map(len, self._stretch)) * self._period_s >= STRETCH_S:
            self._refit()
        return TimedBlock(Block(block.data, times_s), step_s)

    def _refit(self) -> None:
        stamps_s = np.concatenate(self._stretch)
        self._stretch = []
        samples = self._samples(len(stamps_s)) - len(stamps_s)
        residuals = stamps_s - self._line.times_s(samples)
        # Stamps that were forgiven for being late say nothing about the line.
        on_line = np.abs(residuals) <= self._tolerance_s()
        if not on_line.any():
            return
        self._deviations.append(residuals[:: math.ceil(len(residuals) / JITTER_STAMPS)])
        deviations = np.sort(np.abs(np.concatenate(self._deviations)))
        jitter_s = float(deviations[len(deviations) // 4]) / QUARTILE_SIGMAS
        self._jitter_s = max(min(jitter_s, MAX_JITTER_S), JITTER_DECAY * self._jitter_s)
        # A chunk is dated back from its last sample at the rate on the label, not the true one.
        own = on_line & ~is_nominal_step(
            np.diff(stamps_s, append=np.inf), stamps_s[0], self._label_s
        )
        own = own if own.any() else on_line
        self._has_stepped = bool(self._line.learn(samples[own], stamps_s[own], self._jitter_s))


def _dated_back(block: Block, period_s: float) -> Block:
    """Spreads out samples that came in packets and were each stamped as they were unpacked.

    Only a packet's last stamp is on time, so a line through them all would be half a packet late.
    """
    if not is_bunched(np.diff(block.times_s), period_s).any():
        return block
    ramp_s = np.arange(len(block)) * period_s
    return Block(block.data, np.minimum.accumulate((block.times_s - ramp_s)[::-1])[::-1] + ramp_s)
