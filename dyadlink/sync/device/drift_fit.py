"""Fits the drift of an amplifier's clock offline, through a run of plausible timestamps.

One pass has four stages: reject outliers (`outliers.py`), find steps (`step_detection.py`), reduce
the rest to about one level a second, and smooth those levels (`smoother.py`). The result is then
checked against the timestamps (`mistimed.py`).
"""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dyadlink.signals import Floats
from dyadlink.sync.device.jitter_model import (
    ONE_SIDED_FROM,
    on_time_residual_s,
    one_sidedness,
    robust_std,
)
from dyadlink.sync.device.mistimed import FittedPoints, MistimedPoints, find_mistimed
from dyadlink.sync.device.outliers import find_inliers
from dyadlink.sync.device.plausibility import MAX_RATE_ERROR, MAX_RATE_RATIO
from dyadlink.sync.device.rises import (
    jitter_by_falls_s,
    slope_between,
    smallest_step_s,
    sudden_changes_s,
)
from dyadlink.sync.device.smoother import smooth_offsets
from dyadlink.sync.device.step_detection import find_steps
from dyadlink.sync.device.timestamp_summary import TimestampSummary

# The curve goes through one level for each bin of about this long, or of this many points if more.
BIN_S = 1.0
BIN_POINTS = 8
# The jitter is what a running median of this many points leaves.
JITTER_POINTS = 31
# Even perfect timestamps are given this much jitter, so that rounding makes no outliers.
MIN_NOISE_S = 5e-6
# The first pass is misled by any error of the rough rate, and corrects that rate for the second.
N_PASSES = 2
# A step lies between two points if their timestamps are apart by this fraction of it.
APART_FRACTION = 0.9
# Timestamps that are this many times as far apart as usual have a backlog between them.
BACKLOG_SPACINGS = 2
# A piece between two steps shows its jitter if it has this many points.
MIN_JITTER_POINTS = 3


@dataclass(frozen=True)
class DriftCurve:
    """The offset of the true sample times between two steps, as a piecewise linear curve."""

    # The points that it covers.
    points: TimestampSummary
    # So many of the first points are outliers, and may belong before the step.
    n_leading_outliers: int
    # (knots,)
    samples: Floats
    offsets_s: Floats
    # In seconds per sample, before the first knot and after the last.
    slopes: tuple[float, float]
    is_one_sided: bool
    # The standard deviation of the points' jitter.
    noise_s: float

    def at(self, samples: Floats) -> Floats:
        """Returns the offset at any sample numbers, extrapolated beyond the knots."""
        before = np.minimum(samples - self.samples[0], 0)
        after = np.maximum(samples - self.samples[-1], 0)
        beyond_s = self.slopes[0] * before + self.slopes[1] * after
        return np.asarray(np.interp(samples, self.samples, self.offsets_s) + beyond_s)


class _Bins(NamedTuple):
    """Runs of inliers, none of which crosses a step. Each field is (bins,)."""

    centres_s: Floats
    levels_s: Floats
    errors_s: Floats  # the standard error of each level


def rough_slope(at_s: Floats, offsets_s: Floats, period_s: float) -> float:
    """Returns the median slope of the offsets over short spans that hold no loss."""
    points_per_bin = max(BIN_POINTS, int(np.searchsorted(at_s, at_s[0] + BIN_S)))
    lag = min(points_per_bin, len(at_s) // 4)  # so that one step spoils a minority of the spans
    if not lag:
        return 0.0
    slope = float(np.median((offsets_s[lag:] - offsets_s[:-lag]) / (at_s[lag:] - at_s[:-lag])))
    is_sudden = sudden_changes_s(at_s, offsets_s, smallest_step_s(period_s)) != 0
    between = slope_between(at_s, offsets_s, is_sudden, lag)
    # Timestamps that come in bursts also rise suddenly, but between the rises they fall steeply.
    if between is not None and -max(abs(slope), MAX_RATE_ERROR) < between < slope:
        slope = between
    return float(np.clip(slope, 1 / MAX_RATE_RATIO - 1, MAX_RATE_RATIO - 1))


def fit_drift_curves(points: TimestampSummary, period_s: float) -> list[DriftCurve]:
    """Returns one curve from each step to the next. Together they cover all the points."""
    at_s = points.first_sample * period_s
    slope = rough_slope(at_s, points.first_s, period_s)
    lengths = [len(points)]
    for _ in range(N_PASSES):
        jitter_s = _jitter_between_steps_s(points.first_s - slope * at_s, lengths)
        is_one_sided = one_sidedness(jitter_s) > ONE_SIDED_FROM
        curves, slope = _fit_pass(points, period_s, slope, is_one_sided)
        lengths = [len(curve.points) for curve in curves]
    # The curves follow the middle or the early edge of the jitter. This moves them to the truth.
    residuals_s = [curve.points.first_s - curve.at(curve.points.first_sample) for curve in curves]
    bias_s = on_time_residual_s(np.concatenate(residuals_s))
    return [dataclasses.replace(curve, offsets_s=curve.offsets_s + bias_s) for curve in curves]


def find_mistimed_points(
    points: TimestampSummary, curves: list[DriftCurve], period_s: float
) -> MistimedPoints:
    """Returns the points whose samples the curves, which cover them all, may misplace."""
    is_one_sided = curves[0].is_one_sided
    samples, offsets_s = _levels(points, is_one_sided)
    steps = np.cumsum([len(curve.points) for curve in curves[:-1]], dtype=int)
    fitted_s = []
    slopes = []
    for curve, own in zip(curves, np.split(samples, steps), strict=True):
        fitted_s.append(curve.at(own))
        slopes.append((curve.at(own + 1) - fitted_s[-1]) / period_s)
    # A point that holds a step is partly on the level of the next one, or the next partly on its.
    highest_s = np.maximum(points.first_s, points.median_s)
    is_apart = points.earliest_s[1:] - highest_s[:-1] > APART_FRACTION * np.abs(np.diff(offsets_s))
    has_several = points.last_sample > points.first_sample
    may_hold_step = (has_several[:-1] | has_several[1:]) & ~is_apart
    # A backlog that came all at once has only its last timestamp. Exact ones may be as far apart.
    if is_one_sided and len(steps) and curves[0].noise_s > MIN_NOISE_S:
        n_between = points.first_sample[1:] - points.last_sample[:-1]
        may_hold_step |= n_between > BACKLOG_SPACINGS * np.median(n_between)
    return find_mistimed(
        FittedPoints(
            samples * period_s,
            offsets_s,
            np.concatenate(fitted_s),
            np.concatenate(slopes),
            has_several,
            may_hold_step,
            steps,
            curves[0].noise_s,
            jitter_by_falls_s(points.first_sample * period_s, points.first_s),
            is_one_sided,
            smallest_step_s(period_s),
        )
    )


def _levels(points: TimestampSummary, is_one_sided: bool) -> tuple[Floats, Floats]:
    """Returns the sample number and the offset of the timestamp that stands for each point."""
    if is_one_sided:
        return points.earliest_sample, points.earliest_s
    return points.median_sample, points.median_s


def _fit_pass(
    points: TimestampSummary, period_s: float, slope: float, is_one_sided: bool
) -> tuple[list[DriftCurve], float]:
    """Fits the curves to the offsets less a line of `slope`. Returns them, and a better slope."""
    samples, offsets_s = _levels(points, is_one_sided)
    at_s = samples * period_s
    origin_s = points.first_s[0]
    detrended_s = offsets_s - origin_s - slope * at_s
    # A running median follows a staircase of frequent losses, and leaves too little of the jitter.
    by_median_s = robust_std(_jitter_s(detrended_s))
    noise_s = max(by_median_s, jitter_by_falls_s(at_s, offsets_s), MIN_NOISE_S)

    inliers = np.flatnonzero(find_inliers(at_s, detrended_s, noise_s))
    if not inliers.size:
        inliers = np.array([detrended_s.argmin()])
    at_s = at_s[inliers]
    detrended_s = detrended_s[inliers]

    steps = find_steps(at_s, detrended_s, noise_s, smallest_step_s(period_s), is_one_sided)

    starts = _bin_starts(at_s, steps, period_s)
    bins = _reduce_bins(at_s, detrended_s, starts, noise_s, is_one_sided)
    is_step = np.isin(starts[1:], steps)
    smoothed = smooth_offsets(bins.centres_s, bins.levels_s, bins.errors_s, is_step, is_one_sided)
    levels_s = smoothed.offsets_s + origin_s + slope * bins.centres_s
    slopes = smoothed.slopes + slope

    # Each curve ends with its last inlier, so outliers at a step go to the curve after it.
    point_edges = [0, *(int(inliers[step - 1]) + 1 for step in steps), len(points)]
    bin_edges = [0, *np.searchsorted(starts, steps).tolist(), len(starts)]
    curves = []
    for (first_point, stop_point), (first_bin, stop_bin) in zip(
        itertools.pairwise(point_edges), itertools.pairwise(bin_edges), strict=True
    ):
        curve = DriftCurve(
            points=points[first_point:stop_point],
            n_leading_outliers=int(inliers[starts[first_bin]]) - first_point,
            samples=bins.centres_s[first_bin:stop_bin] / period_s,
            offsets_s=levels_s[first_bin:stop_bin],
            slopes=(slopes[first_bin] * period_s, slopes[stop_bin - 1] * period_s),
            is_one_sided=is_one_sided,
            noise_s=noise_s,
        )
        curves.append(curve)
    return curves, float(np.median(slopes))


def _jitter_s(offsets_s: Floats) -> Floats:
    size = min(JITTER_POINTS, len(offsets_s))
    return np.asarray(offsets_s - ndimage.median_filter(offsets_s, size, mode="reflect"))


def _jitter_between_steps_s(offsets_s: Floats, lengths: list[int]) -> Floats:
    """Returns the jitter within consecutive pieces of these lengths, without the shortest ones."""
    parts = []
    for piece_s in np.split(offsets_s, np.cumsum(lengths[:-1], dtype=int)):
        if len(piece_s) > JITTER_POINTS:
            parts.append(_jitter_s(piece_s))
        elif len(piece_s) >= MIN_JITTER_POINTS:
            parts.append(piece_s - np.median(piece_s))
    return np.concatenate(parts) if parts else _jitter_s(offsets_s)


def _bin_starts(at_s: Floats, steps: list[int], period_s: float) -> NDArray[np.int_]:
    """Divides the points between each two steps into equal bins. Returns their first indices."""
    duration_s = at_s[-1] - at_s[0] + period_s
    bin_size = max(BIN_POINTS, BIN_S * len(at_s) / duration_s)
    starts = []
    for first, stop in itertools.pairwise([0, *steps, len(at_s)]):
        n_bins = math.ceil((stop - first) / bin_size)
        if stop - first >= 2 * BIN_POINTS:  # one level alone says nothing about the rate
            n_bins = max(n_bins, 2)
        starts.append(np.linspace(first, stop, n_bins, endpoint=False).astype(int))
    return np.concatenate(starts)


def _reduce_bins(
    at_s: Floats, offsets_s: Floats, starts: NDArray[np.int_], noise_s: float, is_one_sided: bool
) -> _Bins:
    """A bin's level is its mean, or its minimum if the jitter is one-sided."""
    counts = np.diff(starts, append=len(at_s))
    centres_s = np.add.reduceat(at_s, starts) / counts
    if is_one_sided:
        # The minimum of n exponential delays scatters by 1 / n of one delay.
        return _Bins(centres_s, np.minimum.reduceat(offsets_s, starts), noise_s / counts)
    means_s = np.add.reduceat(offsets_s, starts) / counts
    return _Bins(centres_s, means_s, noise_s / np.sqrt(counts))
