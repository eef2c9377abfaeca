"""Finds, offline, where timestamps rise at once, and the rate and the jitter between those places.

Lost samples only ever raise the offsets. However frequent the losses are, the offsets' falls from
one timestamp to the next therefore show the jitter alone.
"""

import numpy as np

from dyadlink.signals import Flags, Floats

# One lost sample is a step of a whole period.
MIN_STEP_PERIODS = 0.6
# At the highest rates, one lost sample is too small a step to matter.
MIN_STEP_S = 0.00015
# The median fall from one value of Gaussian noise to the next, in standard deviations.
MEDIAN_FALL_SIGMAS = 0.954
# A change of this many standard deviations is no ordinary jitter.
SUDDEN_SIGMAS = 7.0
# Timestamps are exact if this fraction of them follow from the one before at one rate, to within
# this time. That rate is then the true one, even if most of them follow a loss.
EXACT_FRACTION = 0.04
EQUAL_S = 5e-7
# Such a rate is this close to the nominal one. A backlog that comes all at once is exact too.
MAX_EXACT_SLOPE = 0.01


def smallest_step_s(period_s: float) -> float:
    """Returns the smallest step that counts as a break."""
    return max(MIN_STEP_PERIODS * period_s, MIN_STEP_S)


def jitter_by_falls_s(at_s: Floats, offsets_s: Floats) -> float:
    """Returns the standard deviation of the jitter. Both arrays are (timestamps,)."""
    return _jitter_s(_changes_s(at_s, offsets_s))


def sudden_changes_s(at_s: Floats, offsets_s: Floats, min_step_s: float) -> Floats:
    """Returns (timestamps - 1,): the change to each next offset, or 0 if jitter explains it."""
    changes_s = _changes_s(at_s, offsets_s)
    limit_s = max(SUDDEN_SIGMAS * _jitter_s(changes_s), min_step_s)
    return np.where(np.abs(changes_s) > limit_s, changes_s, 0.0)


def slope_between(at_s: Floats, offsets_s: Floats, is_break: Flags, max_lag: int) -> float | None:
    """Returns the median slope over the longest spans of which a quarter hold no break, if any.

    `is_break` is (timestamps - 1,). A span is at most `max_lag` timestamps long.
    """
    n_breaks_before = np.concatenate([[0], np.cumsum(is_break)])
    lag = max_lag
    while lag:
        is_unbroken = n_breaks_before[lag:] == n_breaks_before[:-lag]
        if is_unbroken.mean() >= (0.25 if lag > 1 else EXACT_FRACTION):
            slopes = (offsets_s[lag:] - offsets_s[:-lag]) / (at_s[lag:] - at_s[:-lag])
            return float(np.median(slopes[is_unbroken]))
        lag //= 2
    return None


def _changes_s(at_s: Floats, offsets_s: Floats) -> Floats:
    """Returns the change from each offset to the next, less what the usual slope explains."""
    changes_s = np.diff(offsets_s)
    if not changes_s.size:
        return changes_s
    spans_s = np.diff(at_s)
    slopes = changes_s / spans_s
    least, median = np.quantile(slopes, [EXACT_FRACTION / 2, 0.5])
    beyond_least_s = changes_s - least * spans_s
    is_exact = np.mean(np.abs(beyond_least_s) < EQUAL_S) >= EXACT_FRACTION
    if is_exact and abs(least) < MAX_EXACT_SLOPE:
        return np.asarray(beyond_least_s)
    return np.asarray(changes_s - median * spans_s)


def _jitter_s(changes_s: Floats) -> float:
    falls_s = -changes_s[changes_s < EQUAL_S]
    return max(0.0, float(np.median(falls_s))) / MEDIAN_FALL_SIGMAS if falls_s.size else 0.0
