"""The linear fit of a live source's last minute of timestamps against its count of samples.

Each batch of timestamps is reduced to one point: its median or, if the jitter is one-sided, its
earliest. The fit is weighted least squares with one slope, an intercept for each segment between
two steps, and a ridge prior that draws the slope to the nominal rate. For one-sided jitter it is
reweighted asymmetrically (expectile regression), so that it follows the early edge.
"""

import math
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.device.jitter_model import (
    LATE_WEIGHT,
    ONE_SIDED_FROM,
    on_time_residual_s,
    one_sidedness,
    robust_std,
)
from dyadlink.sync.device.plausibility import MAX_RATE_RATIO
from dyadlink.sync.device.rises import MIN_STEP_PERIODS

# The line is fitted to this many batches.
HISTORY_BATCHES = 240
# The shape of the jitter is estimated from this many timestamps of each batch. It changes slowly,
# so after the first batches it is estimated only now and then.
SHAPE_TIMESTAMPS = 16
SHAPE_FIRST_BATCHES = 64
SHAPE_EVERY_BATCHES = 16
# Hysteresis: jitter that has been found one-sided stays so down to this `one_sidedness`.
ONE_SIDED_UNTIL = 0.1
# Effective rates have been found 0.16 % from the nominal rate. A nominal rate can also be plainly
# wrong, so it never counts for more than a few seconds of data, and fades after the first batches.
TYPICAL_RATE_ERROR = 0.002
MAX_PRIOR_S = 2.0
PRIOR_BATCHES = 8
N_REWEIGHTINGS = 3
# The newest batches are held out of the fit. If they all lie to one side of it, they follow a step
# that is too small to show in single timestamps.
HELD_OUT_BATCHES = 8
# With fewer batches than this since the last step, the fit cannot spare them. It needs more if the
# jitter is as large as the smallest step.
MIN_BATCHES_TO_HOLD_OUT = 24
MIN_NOISY_BATCHES_TO_HOLD_OUT = 80
STEP_SIGMAS = 8.0
# A discontinuity costs the engine a whole window, which a smaller step than this is not worth.
MIN_STEP_S = 0.0005


class _WeightedFit(NamedTuple):
    """The result of one weighted fit."""

    period_s: float
    # (batches,) Each point less its segment's line, and that line's time for sample 0.
    residuals_s: Floats
    origins_s: Floats
    # The variance of the line at the newest point, as a fraction of one point's variance.
    leverage: float


class LinearClockFit:
    """Sample `n` was taken at `origin_s + n * period_s`. A step moves the origin, not the rate."""

    def __init__(self, nominal_period_s: float) -> None:
        self.origin_s = 0.0
        self.period_s = nominal_period_s
        self.is_one_sided = False
        self._nominal_period_s = nominal_period_s
        # (batches, 2) The sample number and the time of each batch's two points.
        self._medians = np.zeros((0, 2))
        self._earliest = np.zeros((0, 2))
        # (batches, 2, SHAPE_TIMESTAMPS) Some sample numbers and timestamps, padded with NaN.
        self._subsamples = np.zeros((0, 2, SHAPE_TIMESTAMPS))
        # (batches,) The number of each batch's segment, and the origin of that segment's line.
        self._segments = np.zeros(0, dtype=int)
        self._origins_s: Floats = np.zeros(0)
        self._segment = 0  # the present one
        self._n_batches = 0
        self._bias_s = 0.0  # from the line through the points to the true times

    def times_s(self, samples: Floats) -> Floats:
        return self.origin_s + samples * self.period_s

    def step(self, by_s: float) -> None:
        """Moves the line, and begins a new segment."""
        self.origin_s += by_s
        self._segment += 1

    def update(self, samples: Floats, timestamps_s: Floats, jitter_s: float) -> float:
        """Adds a batch, (n,) each, and refits. Returns the small step that it confirms, or 0."""
        self._append(samples, timestamps_s)
        step_s = self._fit(jitter_s)
        if step_s:
            self._segment += 1
            self._segments[-HELD_OUT_BATCHES:] = self._segment
            self._fit(jitter_s)
        elif self._n_batches < SHAPE_FIRST_BATCHES or self._n_batches % SHAPE_EVERY_BATCHES == 0:
            self._update_jitter_shape(jitter_s)
        return step_s

    def _append(self, samples: Floats, timestamps_s: Floats) -> None:
        residuals_s = timestamps_s - self.times_s(samples)
        centre = samples.mean()
        median_s = self.origin_s + centre * self.period_s + np.median(residuals_s)
        earliest = residuals_s.argmin()
        stride = math.ceil(len(samples) / SHAPE_TIMESTAMPS)
        picked = np.array([samples[::stride], timestamps_s[::stride]])
        subsample = np.full((2, SHAPE_TIMESTAMPS), np.nan)
        subsample[:, : picked.shape[1]] = picked

        kept = slice(1 - HISTORY_BATCHES, None)
        self._medians = np.concatenate([self._medians[kept], [(centre, median_s)]])
        self._earliest = np.concatenate(
            [self._earliest[kept], [(samples[earliest], timestamps_s[earliest])]]
        )
        self._subsamples = np.concatenate([self._subsamples[kept], [subsample]])
        self._segments = np.append(self._segments[kept], self._segment)
        self._n_batches += 1

    def _fit(self, jitter_s: float) -> float:
        """Fits the line. Returns the step that the held-out batches show, or 0."""
        min_step_s = max(MIN_STEP_PERIODS * self.period_s, MIN_STEP_S)
        is_noisy = jitter_s >= min_step_s
        n_needed = MIN_NOISY_BATCHES_TO_HOLD_OUT if is_noisy else MIN_BATCHES_TO_HOLD_OUT
        holds_out = np.count_nonzero(self._segments == self._segment) >= n_needed
        weights = np.ones(len(self._segments))
        if holds_out:
            weights[-HELD_OUT_BATCHES:] = 0

        fit = self._regress(weights, jitter_s)
        # Taken before the reweighting, after which the weights no longer count the points.
        leverage = fit.leverage
        if self.is_one_sided:
            for _ in range(N_REWEIGHTINGS):
                asymmetry = np.where(fit.residuals_s > 0, LATE_WEIGHT, 1)
                fit = self._regress(weights * asymmetry, jitter_s)
        self.period_s = fit.period_s
        self._origins_s = fit.origins_s
        self.origin_s = float(fit.origins_s[-1]) + self._bias_s
        return _held_out_step_s(fit.residuals_s, leverage, min_step_s) if holds_out else 0.0

    def _regress(self, weights: Floats, jitter_s: float) -> _WeightedFit:
        """Fits one rate, and an origin for each segment, by centring each segment on its mean."""
        nominal_s = self._nominal_period_s
        samples, times_s = (self._earliest if self.is_one_sided else self._medians).T
        offsets_s = times_s - times_s[-1] - (samples - samples[-1]) * nominal_s
        segments = self._segments - self._segments[0]
        segment_weights = np.bincount(segments, weights)[segments]
        x = samples - np.bincount(segments, weights * samples)[segments] / segment_weights
        y = offsets_s - np.bincount(segments, weights * offsets_s)[segments] / segment_weights

        # A few noisy points say less about the rate than the nominal rate does.
        prior_s = min(jitter_s / TYPICAL_RATE_ERROR, MAX_PRIOR_S)
        prior_s *= min(1, PRIOR_BATCHES / len(samples))
        sum_xx = float(weights @ x**2) + (prior_s / nominal_s) ** 2
        if sum_xx == 0:  # one point without jitter: the rate stays nominal
            sum_xx = math.inf
        sum_xy = float(weights * x @ y)
        ratio = 1 + sum_xy / sum_xx / nominal_s
        period_s = min(max(ratio, 1 / MAX_RATE_RATIO), MAX_RATE_RATIO) * nominal_s

        residuals_s = y - x * (period_s - nominal_s)
        origins_s = times_s - residuals_s - samples * period_s
        leverage = float(1 / segment_weights[-1] + x[-1] ** 2 / sum_xx)
        return _WeightedFit(period_s, residuals_s, origins_s, leverage)

    def _update_jitter_shape(self, jitter_s: float) -> None:
        """Decides whether the jitter is one-sided, and where in it the true times lie."""
        threshold = ONE_SIDED_UNTIL if self.is_one_sided else ONE_SIDED_FROM
        is_one_sided = one_sidedness(self._subsample_residuals_s()) > threshold
        if is_one_sided != self.is_one_sided:
            self.is_one_sided = is_one_sided
            self._fit(jitter_s)
        self._bias_s = on_time_residual_s(self._subsample_residuals_s()) if is_one_sided else 0.0
        self.origin_s = float(self._origins_s[-1]) + self._bias_s

    def _subsample_residuals_s(self) -> Floats:
        samples = self._subsamples[:, 0]
        timestamps_s = self._subsamples[:, 1]
        residuals_s = timestamps_s - self._origins_s[:, None] - samples * self.period_s
        return np.asarray(residuals_s[~np.isnan(residuals_s)])


def _held_out_step_s(residuals_s: Floats, leverage: float, min_step_s: float) -> float:
    """Returns how far the held-out batches lie from the line if that is a step, or else 0."""
    fitted_s = residuals_s[:-HELD_OUT_BATCHES]
    held_out_s = residuals_s[-HELD_OUT_BATCHES:]
    if np.abs(held_out_s).min() < min_step_s / 2:
        return 0.0
    step_s = float(np.median(held_out_s) - np.median(fitted_s))
    scatter_s = max(robust_std(fitted_s), robust_std(held_out_s))
    error_s = scatter_s * math.sqrt(1 / HELD_OUT_BATCHES + leverage)
    if abs(step_s) <= max(STEP_SIGMAS * error_s, min_step_s):
        return 0.0
    # Each of them must be nearer to the new level than to the old one.
    return step_s if (held_out_s / step_s > 0.5).all() else 0.0
