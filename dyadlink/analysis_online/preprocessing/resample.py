"""Resamples to the grid: onto whole multiples of 1/128 s, by the samples' timestamps alone.

Each grid point is a weighted mean of the samples around it (band-limited interpolation). The
weights are one symmetric function of time, so the grid has no delay, and amplifiers of different
rates come out alike.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from dyadlink.analysis_online.preprocessing.resample_kernel import DISTANCES, HALF_WIDTH, kernel
from dyadlink.signals import GRID_SFREQ, Block, Flags, Floats, GridBlock, Signal, join

# One lost sample leaves a step of two periods.
MAX_STEP_PERIODS = 1.5
# Clock corrections move timestamps by up to this, which at the highest rates is several periods.
# The weights follow the timestamps, so that does no harm, whereas a gap costs a whole window.
MIN_GAP_S = 0.00025
# Grid points that are computed together. More would waste work on samples outside their kernels.
BATCH_POINTS = 16
# Rounding errors in a timestamp are under this fraction of a period.
ROUNDING_PERIODS = 0.01
# Padding beyond the kernel's half width. The outermost point may lie a period outside the samples.
SPARE_PADDING_SAMPLES = 3


class GridResampler:
    """Resamples one signal to the grid. Points whose kernel would touch a gap are omitted.

    At the very start and end, the first and last sample are repeated to fill the kernel.

    Args:
        signal: The name of the output.
        sfreq: The nominal sampling rate of the input.
        stride: Blocks end on multiples of this, so that they need not be handled point by point.
        line_hz: Mains frequencies to remove.
        reject: Is given the (channels, samples) behind each batch of points and their period in
            seconds, and returns the (channels,) that become NaN in that batch.
    """

    def __init__(
        self,
        signal: Signal,
        sfreq: float,
        stride: int = BATCH_POINTS,
        line_hz: tuple[int, ...] = (),
        reject: Callable[[Floats, float], Flags] | None = None,
    ) -> None:
        self._signal = signal
        self._period_s = 1 / sfreq
        self._stride = stride
        self._reject = reject
        # A source slower than the grid is interpolated within its own bandwidth.
        self._kernel_rate = min(sfreq, GRID_SFREQ)
        self._half_width_s = HALF_WIDTH / self._kernel_rate
        self._kernel = kernel(self._kernel_rate, line_hz)
        self._buffer: list[Block] = []  # samples with no gap; empty only before the first
        self._next_point = 0
        # Outside these two times the buffer holds padding.
        self._first_sample_s = -math.inf
        self._last_sample_s = math.inf

    def push(self, block: Block) -> list[GridBlock]:
        """Takes samples in session time, and returns the points that they complete."""
        done = []
        for segment in split_at_gaps(block, self._period_s):
            start_s = segment.times_s[0]
            if not self._buffer:
                self._begin(segment)
            elif is_gap(start_s - self._buffer[-1].times_s[-1], self._period_s):
                done += self._emit(self._ready_until())
                self._buffer = []
                self._next_point = math.ceil((start_s + self._half_width_s) * GRID_SFREQ)
            self._buffer.append(segment)
            done += self._emit(self._ready_until() // self._stride * self._stride)
        return done

    def finish(self) -> list[GridBlock]:
        """Returns the last points, as if the last sample had been repeated."""
        if not self._buffer:
            return []
        last = self._buffer[-1][-1:]
        self._last_sample_s = last.times_s[0]
        self._buffer.append(self._repeat(last, self._padding_offsets_s()))
        stop = first_point_from(self._last_sample_s + self._period_s)
        return self._emit(min(self._ready_until(), stop))

    def _begin(self, segment: Block) -> None:
        self._first_sample_s = segment.times_s[0]
        self._buffer = [self._repeat(segment[:1], -self._padding_offsets_s()[::-1])]
        # The first point may lie up to one period before the first sample.
        earliest_s = self._first_sample_s - (1 + ROUNDING_PERIODS) * self._period_s
        self._next_point = math.floor(earliest_s * GRID_SFREQ) + 1

    def _padding_offsets_s(self) -> Floats:
        n_samples = math.ceil(self._half_width_s / self._period_s) + SPARE_PADDING_SAMPLES
        return np.arange(1, n_samples + 1) * self._period_s

    @staticmethod
    def _repeat(sample: Block, offsets_s: Floats) -> Block:
        return Block(np.repeat(sample.data, len(offsets_s), axis=1), sample.times_s[0] + offsets_s)

    def _ready_until(self) -> int:
        """Returns the first grid point whose kernel extends beyond the buffer."""
        newest_s = float(self._buffer[-1].times_s[-1])
        return math.floor((newest_s - self._half_width_s) * GRID_SFREQ) + 1

    def _emit(self, stop: int) -> list[GridBlock]:
        """Computes the points before `stop`, and drops the samples that no later point needs."""
        start = self._next_point
        if stop <= start:
            return []
        samples = join(self._buffer)
        points = [
            self._compute_batch(samples, np.arange(first, end) / GRID_SFREQ)
            for first, end in batches(start, stop, self._stride)
        ]
        first_needed = int(np.searchsorted(samples.times_s, stop / GRID_SFREQ - self._half_width_s))
        # The last sample always stays, for finding a gap after it.
        self._buffer = [samples[min(first_needed, len(samples) - 1) :]]
        self._next_point = stop
        return [GridBlock(self._signal, start, np.concatenate(points, axis=1).astype(np.float32))]

    def _compute_batch(self, samples: Block, points_s: Floats) -> Floats:
        """Returns (channels, points), with NaN for the channels that `reject` names."""
        span_s = (points_s[0] - self._half_width_s, points_s[-1] + self._half_width_s)
        first, stop = np.searchsorted(samples.times_s, span_s)
        near = samples[first:stop]
        points = self._interpolate(near, points_s)
        if self._reject:
            # Padding would look like a flat channel.
            first_real, stop_real = near.within(self._first_sample_s, self._last_sample_s)
            points[self._reject(near.data[:, first_real:stop_real], self._period_s)] = np.nan
        return points

    def _interpolate(self, near: Block, points_s: Floats) -> Floats:
        """Returns (channels, points). A point is NaN if any sample in its kernel is not finite."""
        distances = np.abs(near.times_s[:, None] - points_s) * self._kernel_rate
        weights = np.interp(distances, DISTANCES, self._kernel)  # (samples, points)
        # Exactly unit gain at 0 Hz: an electrode's offset is a thousand times its signal.
        weights /= weights.sum(axis=0)
        finite = np.isfinite(near.data)
        if finite.all():
            return np.asarray(near.data @ weights)
        points = np.where(finite, near.data, 0) @ weights
        n_missing = ~finite @ (distances < HALF_WIDTH).astype(np.float32)
        return np.where(n_missing > 0, np.nan, points)


def batches(start: int, stop: int, stride: int) -> list[tuple[int, int]]:
    """Cuts a range of grid points at places that do not depend on how the samples arrived.

    Those are the multiples of `stride`, and every `BATCH_POINTS` after each.
    """
    cuts = [point for point in range(start + 1, stop) if point % stride % BATCH_POINTS == 0]
    return list(itertools.pairwise([start, *cuts, stop]))


def first_point_from(time_s: float) -> int:
    """Returns the first grid point at or after a time, allowing for rounding in the timestamps."""
    return math.ceil(time_s * GRID_SFREQ - ROUNDING_PERIODS)


def is_gap(step_s: Floats, period_s: float) -> Flags:
    """Returns whether each step from one timestamp to the next means lost samples or a jump."""
    is_irregular = (step_s <= 0) | (step_s > MAX_STEP_PERIODS * period_s)
    return np.asarray(is_irregular & (np.abs(step_s - period_s) > MIN_GAP_S))


def split_at_gaps(block: Block, period_s: float) -> list[Block]:
    """Returns the segments of a block that have no gap inside."""
    after_gaps = np.flatnonzero(is_gap(np.diff(block.times_s), period_s)) + 1
    edges = [0, *after_gaps, len(block)]
    return [block[start:stop] for start, stop in itertools.pairwise(edges) if stop > start]
