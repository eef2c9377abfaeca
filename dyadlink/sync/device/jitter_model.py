"""Where the true time lies among a source's stamps.

If they scatter evenly, it is in their middle. If they are only ever late, it is at their early
edge. Their shape tells which, or what mixture of the two.
"""

import math

import numpy as np

from dyadlink.signals import Flags, Floats

# Stamps this many early-side widths past the median waited in a queue, and have no say in the
# shape. That is 7.7 sigmas of Gaussian noise, and 1.5 % of exponential delays.
STRAGGLER_WIDTHS = 6.0
# The skew of Gaussian noise scatters by about 1 / sqrt(n). It begins to count at the first of
# these multiples of that, and counts in full from the second.
SKEW_SIGMAS = (2.5, 3.5)
# A slight skew is no evidence of an edge, however many stamps show it.
MIN_SKEW_ERROR = 0.03
# For Gaussian noise plus an exponential delay: how blunt the early edge is, as (q10 - q1) /
# (q50 - q10), against the share of stamps that come before the true time.
BLUNTNESS = (0.162, 0.245, 0.359, 0.522, 0.666, 0.753, 0.795, 0.815)
EARLY_SHARE = (0.0, 0.024, 0.046, 0.086, 0.15, 0.238, 0.332, 0.5)
# If stamps are only ever late, this weight on the later ones draws a fit down to the earliest.
LATE_WEIGHT = 0.05
MAD_SIGMAS = 1.4826


def robust_std(values: Floats) -> float:
    """A standard deviation that a few wild values cannot move."""
    return MAD_SIGMAS * float(np.median(np.abs(values - np.median(values))))


def one_sidedness(residuals: Floats) -> float:
    """0 if the stamps scatter evenly, and 1 if they surely lean to the late side."""
    usual = _usual(residuals)
    early, middle, late = np.quantile(usual, [0.1, 0.5, 0.9])
    if late == early:
        return 0.0
    skew = (late + early - 2 * middle) / (late - early)
    error = max(1 / math.sqrt(len(usual)), MIN_SKEW_ERROR)
    return float(np.interp(skew / error, SKEW_SIGMAS, (0, 1)))


def on_time_s(residuals: Floats) -> float:
    """The residual of a stamp that has no error."""
    usual = _usual(residuals)
    edge, early, middle = np.quantile(usual, [0.01, 0.1, 0.5])
    if middle == early:
        return float(middle)
    share = np.interp((early - edge) / (middle - early), BLUNTNESS, EARLY_SHARE)
    return float(np.quantile(usual, 0.5 + one_sidedness(residuals) * (share - 0.5)))


def is_bunched(steps_s: Floats, period_s: float) -> Flags:
    """Which steps between stamps lie within a packet whose samples were stamped as they were
    unpacked. Only the last stamp of such a packet is on time.
    """
    bunched = (steps_s >= 0) & (steps_s < period_s / 4)
    return bunched & (np.count_nonzero(bunched) >= max(3, (len(steps_s) + 1) / 2))


def is_nominal_step(steps_s: Floats, stamp_s: float, nominal_period_s: float) -> Flags:
    """Which steps between stamps near `stamp_s` are just the nominal period, but for rounding."""
    return np.asarray(np.abs(steps_s - nominal_period_s) <= 1e-9 + 2 * math.ulp(stamp_s))


def _usual(residuals: Floats) -> Floats:
    early, middle = np.quantile(residuals, [0.1, 0.5])
    reach_s = STRAGGLER_WIDTHS * float(middle - early) + 1e-9
    return np.asarray(residuals[np.abs(residuals - float(middle)) <= reach_s])
