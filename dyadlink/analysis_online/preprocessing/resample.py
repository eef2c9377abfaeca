"""Puts samples of any rate onto whole multiples of 1/128 s, by their stamps alone.

Each grid point is a weighted mean of the samples around it. The weights are one symmetric
function of time, so the grid has no delay, and amplifiers of different rates come out alike.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from dyadlink.analysis_online.preprocessing.resample_kernel import DISTANCES, HALF_WIDTH, kernel
from dyadlink.signals import GRID_SFREQ, Block, Flags, Floats, GridBlock, Signal, join

# One lost sample leaves a step of two periods.
MAX_STEP_PERIODS = 1.5
# Clock corrections move stamps by up to this, which at the highest rates is several periods. The
# weights follow the stamps, so it does no harm, whereas a gap costs a whole window.
MIN_GAP_S = 0.00025
# Points computed together. More would waste work on samples out of their reach.
BATCH = 16


class GridResampler:
    """Grids one signal. Points that a gap would reach are left out.

    Results end on multiples of `stride`, so that they need not be handled point by point.
    `reject` sees the samples that a batch is made of, and names the channels to leave out of it.
    """

    def __init__(
        self,
        signal: Signal,
        sfreq: float,
        stride: int = BATCH,
        line_hz: tuple[int, ...] = (),
        reject: Callable[[Floats, float], Flags] | None = None,
    ) -> None:
        self._signal = signal
        self._period_s = 1 / sfreq
        self._stride = stride
        # A source slower than the grid is interpolated within its own bandwidth.
        self._kernel_rate = min(sfreq, GRID_SFREQ)
        self._reach_s = HALF_WIDTH / self._kernel_rate
        self._kernel = kernel(self._kernel_rate, line_hz)
        self._reject = reject
        self._unpadded_s = [-math.inf, math.inf]
        self._held: list[Block] = []
        self._next: int | None = None

    def push(self, block: Block) -> list[GridBlock]:
        """Takes samples stamped in session time, and gives the points that they complete."""
        done = []
        for run in split_at_gaps(block, self._period_s):
            if self._next is None:
                self._begin(run)
            elif is_gap(run.times_s[0] - self._held[-1].times_s[-1], self._period_s):
                done += self._emit(stride=1)
                self._held = []
                self._next = math.ceil((run.times_s[0] + self._reach_s) * GRID_SFREQ)
            self._held.append(run)
            done += self._emit(self._stride)
        return done

    def finish(self) -> list[GridBlock]:
        """Gives the last points, as if the last sample had been held."""
        if not self._held:
            return []
        last = self._held[-1][-1:]
        self._held.append(self._padding(last, +1))
        self._unpadded_s[1] = last.times_s[0]
        stop = first_point_from(last.times_s[0] + self._period_s)
        return self._emit(stride=1, limit=stop)

    def _begin(self, run: Block) -> None:
        self._held = [self._padding(run[:1], -1)]
        self._unpadded_s[0] = run.times_s[0]
        self._next = math.floor((run.times_s[0] - 1.01 * self._period_s) * GRID_SFREQ) + 1

    def _padding(self, edge: Block, direction: int) -> Block:
        count = math.ceil(self._reach_s / self._period_s) + 3
        steps = np.arange(1, count + 1)[::direction] * direction * self._period_s
        return Block(np.repeat(edge.data, count, axis=1), edge.times_s[0] + steps)

    def _emit(self, stride: int, limit: float = math.inf) -> list[GridBlock]:
        assert self._next is not None
        ready = math.floor((self._held[-1].times_s[-1] - self._reach_s) * GRID_SFREQ) + 1
        start = self._next
        stop = int(min(ready // stride * stride, limit))
        if stop <= start:
            return []
        held = join(self._held)
        times_s = (np.arange(*batch) / GRID_SFREQ for batch in batches(start, stop, self._stride))
        points = np.concatenate([self._batch(held, at_s) for at_s in times_s], axis=1)
        keep = np.searchsorted(held.times_s, stop / GRID_SFREQ - self._reach_s)
        self._held = [held[min(int(keep), len(held) - 1) :]]
        self._next = stop
        return [GridBlock(self._signal, start, points.astype(np.float32))]

    def _batch(self, held: Block, points_s: Floats) -> Floats:
        span_s = (points_s[0] - self._reach_s, points_s[-1] + self._reach_s)
        near = held[slice(*np.searchsorted(held.times_s, span_s))]
        points = self._weigh(near, points_s)
        if self._reject:
            real = near.data[:, slice(*near.within(*self._unpadded_s))]
            points[self._reject(real, self._period_s)] = np.nan
        return points

    def _weigh(self, near: Block, points_s: Floats) -> Floats:
        distance = np.abs(near.times_s[:, None] - points_s) * self._kernel_rate
        weights = np.interp(distance, DISTANCES, self._kernel)
        # Exactly unit gain at 0 Hz: an electrode's offset is a thousand times its signal.
        weights /= weights.sum(axis=0)
        known = np.isfinite(near.data)
        if known.all():
            return np.asarray(near.data @ weights)
        points = np.where(known, near.data, 0) @ weights
        return np.where(~known @ (distance < HALF_WIDTH).astype(np.float32), np.nan, points)


def batches(start: int, stop: int, stride: int) -> list[tuple[int, int]]:
    """Cuts a range of points at places that do not depend on how the samples arrived."""
    inner = [at for at in range(start + 1, stop) if at % stride % BATCH == 0]
    return list(itertools.pairwise([start, *inner, stop]))


def first_point_from(time_s: float) -> int:
    """The first grid point at or after a time, forgiving rounding in the stamps."""
    return math.ceil(time_s * GRID_SFREQ - 0.01)


def is_gap(step_s: Floats, period_s: float) -> Floats:
    """Whether a step from one stamp to the next means lost samples or a jump."""
    is_odd = (step_s <= 0) | (step_s > MAX_STEP_PERIODS * period_s)
    return np.asarray(is_odd & (np.abs(step_s - period_s) > MIN_GAP_S))


def split_at_gaps(block: Block, period_s: float) -> list[Block]:
    """The unbroken runs of samples in a block."""
    cuts = [0, *(np.flatnonzero(is_gap(np.diff(block.times_s), period_s)) + 1), len(block)]
    return [block[start:stop] for start, stop in itertools.pairwise(cuts) if stop > start]
