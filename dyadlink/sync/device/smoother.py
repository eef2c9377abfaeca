"""Smooths noisy measurements of a crystal's offset, and estimates its rate.

The rate is modelled as a random walk, which makes the most probable curve a cubic smoothing spline.
It is solved as one sparse system for (offset, rate) at every measurement, and made robust by
iteratively reweighted least squares with Huber's weights.

Inside, offsets are in microseconds and rates in ppm, which keeps the system well scaled.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.jitter_model import LATE_WEIGHT, robust_std

# The variances that the rate may gain in a second, in ppm**2. A crystal in a room drifts by about
# 1 ppm in 100 s, which is the first. The others are tried in turn for clocks that plainly do worse:
RATE_PROCESS_NOISES = (1e-2, 1.0, 1e2, 1e4, 1e6, 1e8)
# those for which this quantile of the residuals is beyond so many standard errors.
MISFIT_QUANTILE = 0.9
ONE_SIDED_MISFIT_QUANTILE = 0.5
MISFIT_SIGMAS = 5.0
# A measurement counts for less from this far off the curve.
HUBER_SIGMAS = 2.0
N_REWEIGHTINGS = 4
MIN_ERROR_S = 1e-6
# These keep the system solvable: for one measurement, for two very close ones, and for very
# uncertain ones, whose weights would be lost in rounding beside a stiff curve.
RATE_PRIOR_PPM = 2000.0
MIN_SLACK_US = 0.1
MIN_SLACK_ERRORS = 1e-4
# The scatter of the measurements is estimated from no fewer residuals than this.
MIN_FOR_SCATTER = 6


class SmoothedDrift(NamedTuple):
    """The curve and its slope at each measurement, both (n,)."""

    offsets_s: Floats
    slopes: Floats


def smooth_offsets(
    at_s: Floats, offsets_s: Floats, errors_s: Floats, is_step: Flags, is_one_sided: bool = False
) -> SmoothedDrift:
    """Fits the curve to measurements at increasing times.

    The first three arrays are (n,). `errors_s` are the least that the standard errors can be.
    `is_step` is (n - 1,): where it is set the curve may step, while its rate goes on. If the errors
    are one-sided, measurements above the curve were late, and count for little.
    """
    # Each segment is measured from its first offset, so that a large step costs no precision.
    segment = np.concatenate([[0], np.cumsum(is_step)])
    bases_s = offsets_s[np.searchsorted(segment, segment)]
    measured_us = 1e6 * (offsets_s - bases_s)
    min_error_s = max(_scatter_s(at_s, offsets_s, is_step), MIN_ERROR_S)
    errors_us = 1e6 * np.maximum(errors_s, min_error_s)
    slack_us = max(MIN_SLACK_US, MIN_SLACK_ERRORS * float(errors_us.max()))
    quantile = ONE_SIDED_MISFIT_QUANTILE if is_one_sided else MISFIT_QUANTILE

    for process_noise in RATE_PROCESS_NOISES:
        prior = _prior_precision(np.diff(at_s), is_step, process_noise, slack_us)
        z_scores = np.zeros(len(at_s))
        for _ in range(N_REWEIGHTINGS):
            weights = 1 / errors_us**2 / np.maximum(1, np.abs(z_scores) / HUBER_SIGMAS)
            if is_one_sided:
                weights[z_scores > HUBER_SIGMAS] *= LATE_WEIGHT
            fitted_us, rates_ppm = _solve(prior, measured_us, weights)
            z_scores = (measured_us - fitted_us) / errors_us
        if np.quantile(np.abs(z_scores), quantile, method="lower") <= MISFIT_SIGMAS:
            break
    return SmoothedDrift(bases_s + fitted_us / 1e6, rates_ppm / 1e6)


def _solve(prior: sparse.csr_matrix, measured_us: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Solves the normal equations. Returns the offsets in microseconds, and the rates in ppm."""
    count = len(weights)
    diagonal = np.column_stack([weights, np.full(count, RATE_PRIOR_PPM**-2)]).ravel()
    right_side = np.column_stack([weights * measured_us, np.zeros(count)]).ravel()
    state = spsolve((prior + sparse.diags(diagonal)).tocsc(), right_side)
    return state[::2], state[1::2]


def _scatter_s(at_s: Floats, offsets_s: Floats, is_step: Flags) -> float:
    """Estimates the noise from how far each measurement is from the line between its neighbours."""
    fraction = np.diff(at_s)[:-1] / (at_s[2:] - at_s[:-2])
    residuals_s = offsets_s[1:-1] - (1 - fraction) * offsets_s[:-2] - fraction * offsets_s[2:]
    residuals_s = residuals_s[~is_step[:-1] & ~is_step[1:]]
    if len(residuals_s) < MIN_FOR_SCATTER:
        return 0.0
    # Such a residual has the variance of one measurement, and a quarter of each neighbour's.
    return float(robust_std(residuals_s) / 1.5**0.5)


def _prior_precision(
    spans_s: Floats, is_step: Flags, process_noise: float, slack_us: float
) -> sparse.csr_matrix:
    """Returns the inverse covariance of the state (offset 0, rate 0, offset 1, rate 1, ...).

    Over each span, two independent quantities are penalised: the change of offset that the mean
    of the two rates does not explain, and the change of rate.
    """
    n_spans = len(spans_s)
    span = np.arange(n_spans)[:, None]

    def penalty(factors: list[Floats | float], precisions: Floats) -> sparse.csr_matrix:
        """`factors` multiply the offset and the rate at a span's start, and then at its end."""
        values = np.column_stack([np.sqrt(precisions) * factor for factor in factors]).ravel()
        rows = np.repeat(span, 4)
        columns = (2 * span + np.arange(4)).ravel()
        terms = sparse.csr_matrix((values, (rows, columns)), shape=(n_spans, 2 * n_spans + 2))
        return terms.T @ terms

    offset_variances = process_noise * spans_s**3 / 12 + slack_us**2
    offset_precisions = np.where(is_step, 0.0, 1 / offset_variances)
    offset_penalty = penalty([-1.0, -spans_s / 2, 1.0, -spans_s / 2], offset_precisions)
    rate_penalty = penalty([0.0, -1.0, 0.0, 1.0], 1 / (process_noise * spans_s))
    return offset_penalty + rate_penalty
