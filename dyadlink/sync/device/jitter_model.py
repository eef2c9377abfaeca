"""The distribution of timestamp jitter, and where the true time lies within it.

If the jitter is symmetric, the true time is at its median. If it is one-sided, so that timestamps
are only ever late, the true time is at its early edge. The model for any mixture of the two is
Gaussian noise plus an exponential delay, and it is fitted by quantiles.
"""

import math

import numpy as np

from dyadlink.signals import Flags, Floats

# A residual that is further from the median than this many times (q50 - q10) waited in a queue,
# and is an outlier. That is 7.7 sigmas of Gaussian noise, and 1.5 % of exponential delays.
OUTLIER_WIDTHS = 6.0
# The skewness of Gaussian noise scatters by about 1 / sqrt(n). It begins to count at the first of
# these multiples of that, and counts in full from the second.
SKEW_SIGMAS = (2.5, 3.5)
# A slight skewness is no evidence of an edge, however many timestamps show it.
MIN_SKEW_ERROR = 0.03
# Jitter is treated as one-sided if its `one_sidedness` is above this.
ONE_SIDED_FROM = 0.5
# The model as a table: how blunt the early edge is, as (q10 - q1) / (q50 - q10), against the
# fraction of timestamps that come before the true time.
BLUNTNESS = (0.162, 0.245, 0.359, 0.522, 0.666, 0.753, 0.795, 0.815)
EARLY_FRACTION = (0.0, 0.024, 0.046, 0.086, 0.15, 0.238, 0.332, 0.5)
# If the jitter is one-sided, this weight on the later timestamps draws a fit down to the earliest.
LATE_WEIGHT = 0.05
# The standard deviation of Gaussian noise, in median absolute deviations.
MAD_SIGMAS = 1.4826
# Timestamps that differ by less than this are equal but for rounding.
ROUNDING_S = 1e-9
# Timestamps that are closer than this fraction of a period were made while unpacking one packet,
BUNCHED_PERIODS = 0.25
# if that is true of most of them, and of at least this many. Jitter can bring a few that close.
MIN_BUNCHED = 3


def robust_std(values: Floats) -> float:
    """Returns the standard deviation by the median absolute deviation, which ignores outliers."""
    return MAD_SIGMAS * float(np.median(np.abs(values - np.median(values))))


def one_sidedness(residuals_s: Floats) -> float:
    """Returns 0 for symmetric jitter, up to 1 for jitter that surely leans to the late side.

    The measure is Kelly's quantile skewness, against its standard error.
    """
    inliers_s = _inliers(residuals_s)
    q10, q50, q90 = np.quantile(inliers_s, [0.1, 0.5, 0.9])
    if q90 == q10:
        return 0.0
    skewness = (q90 + q10 - 2 * q50) / (q90 - q10)
    error = max(1 / math.sqrt(len(inliers_s)), MIN_SKEW_ERROR)
    return float(np.interp(skewness / error, SKEW_SIGMAS, (0, 1)))


def on_time_residual_s(residuals_s: Floats) -> float:
    """Returns the residual that a timestamp without any error would have."""
    inliers_s = _inliers(residuals_s)
    q1, q10, q50 = np.quantile(inliers_s, [0.01, 0.1, 0.5])
    if q50 == q10:
        return float(q50)
    early_fraction = np.interp((q10 - q1) / (q50 - q10), BLUNTNESS, EARLY_FRACTION)
    # From the median towards the model's quantile, as far as the skewness is significant.
    quantile = 0.5 + one_sidedness(residuals_s) * (early_fraction - 0.5)
    return float(np.quantile(inliers_s, quantile))


def is_bunched(steps_s: Floats, period_s: float) -> Flags:
    """Returns which steps between timestamps lie within one packet.

    Some sources timestamp each sample as they unpack it. Only a packet's last one is then on time.
    """
    is_short = (steps_s >= 0) & (steps_s < BUNCHED_PERIODS * period_s)
    n_needed = max(MIN_BUNCHED, (len(steps_s) + 1) / 2)
    if np.count_nonzero(is_short) < n_needed:
        return np.zeros(len(steps_s), bool)
    return is_short


def is_nominal_step(steps_s: Floats, timestamp_s: float, nominal_period_s: float) -> Flags:
    """Returns which steps between timestamps near `timestamp_s` are exactly the nominal period.

    One of two such timestamps was derived from the other, and holds no information of its own.
    """
    rounding_s = ROUNDING_S + 2 * math.ulp(timestamp_s)
    return np.asarray(np.abs(steps_s - nominal_period_s) <= rounding_s)


def _inliers(residuals_s: Floats) -> Floats:
    q10, q50 = np.quantile(residuals_s, [0.1, 0.5])
    limit_s = OUTLIER_WIDTHS * float(q50 - q10) + ROUNDING_S
    return np.asarray(residuals_s[np.abs(residuals_s - float(q50)) <= limit_s])
