"""Checks an offline fit against the timestamps, and finds the samples that it may misplace.

An unbroken run of samples averages any jitter away. Losses undo that in three ways:

- A segment between two steps has too few timestamps to give its level.
- A step is too small against the jitter, or has late timestamps beside it, to give its place.
- Steps hide in the jitter, and the fit takes them for a slower rate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.outliers import DESPIKE_POINTS, INLIER_SIGMAS, mean_spacing_s
from dyadlink.sync.device.plausibility import MAX_RATE_ERROR, MAX_TIMING_ERROR_S

# The chance that is accepted for one segment or step to be wrong, and the same for Gaussian noise.
RISK = 1e-5
RISK_SIGMAS = 4.5
# The mean of exponential delays, in robust standard deviations.
MEAN_DELAY_SIGMAS = 1.4
# A timestamp is off the fit if it is this far from it, and by half of the allowed error.
OFF_SIGMAS = 5.0
# More late timestamps than this fraction come in long runs, and not each by its own chance.
MAX_LATE_FRACTION = 0.25
# Hidden steps are looked for in the means of this many residuals.
MEAN_POINTS = (1, 4, 16, 64)
# No crystal's rate strays this far from its median. A fit that does is following hidden steps.
MAX_RATE_SWING = 300e-6
# The fit is in doubt for this long to each side of a sign of hidden steps,
HIDDEN_REACH_S = 5.0
# and throughout if that leaves less than this fraction of it.
MIN_TRUSTED_FRACTION = 0.5


class FittedPoints(NamedTuple):
    """Timestamps and the fit through them. The arrays are (points,)."""

    at_s: Floats
    offsets_s: Floats
    fitted_s: Floats
    slopes: Floats  # of the fit
    # Whether the point has several timestamps, and the next one does not rise suddenly from them.
    may_hold_step: Flags
    # The first point after each step.
    steps: NDArray[np.int_]
    noise_s: float
    is_one_sided: bool


def find_mistimed(fit: FittedPoints) -> Flags:
    """Returns the points whose samples may be over `MAX_TIMING_ERROR_S` from their true times."""
    residuals_s = fit.offsets_s - fit.fitted_s
    is_off = np.abs(residuals_s) > _off_s(fit)
    is_mistimed = _in_short_segments(fit, residuals_s, is_off)
    is_mistimed |= _beside_steps(fit, is_off)
    is_mistimed |= _near_hidden_steps(fit, residuals_s)
    return is_mistimed


def _off_s(fit: FittedPoints, n_averaged: int = 1) -> float:
    """Returns from how far off the fit a mean of residuals is more than jitter, and matters."""
    return max(OFF_SIGMAS * fit.noise_s / math.sqrt(n_averaged), MAX_TIMING_ERROR_S / 2)


def _n_to_resolve(fit: FittedPoints, size_s: float) -> tuple[float, float]:
    """Returns how many timestamps it takes to rule out an error of this size.

    The first number is for their mean under Gaussian noise, the second for the earliest of
    timestamps with exponential delays.
    """
    by_mean = (RISK_SIGMAS * fit.noise_s / size_s) ** 2
    by_earliest = -math.log(RISK) * MEAN_DELAY_SIGMAS * fit.noise_s / size_s
    return by_mean, by_earliest


def _reach(fit: FittedPoints, size_s: float) -> int:
    """Returns by how many points a step of this size may be misplaced."""
    by_mean, _ = _n_to_resolve(fit, size_s / 2)
    _, by_earliest = _n_to_resolve(fit, size_s)
    return int(max(by_mean, by_earliest))


def _in_short_segments(fit: FittedPoints, residuals_s: Floats, is_off: Flags) -> Flags:
    by_mean, by_earliest = _n_to_resolve(fit, MAX_TIMING_ERROR_S)
    n_needed = max(1.0, by_earliest if fit.is_one_sided else by_mean)
    # A few late timestamps in a row can pass for a segment. Those at the ends may be losses.
    on_fit = np.flatnonzero(~is_off)
    late_fraction = 1 - len(on_fit) / (np.ptp(on_fit) + 1) if on_fit.size else 0.0
    if len(fit.steps) and late_fraction:
        n_needed = max(n_needed, math.log(RISK) / math.log(min(late_fraction, MAX_LATE_FRACTION)))
    starts = np.concatenate([[0], fit.steps])
    n_on_fit = np.add.reduceat(~is_off, starts, dtype=int)
    is_short = n_on_fit < n_needed
    if fit.is_one_sided and n_needed > 1:
        # The earliest timestamp may be a late one from before the step, unless another is near it.
        is_short |= np.add.reduceat(residuals_s < MAX_TIMING_ERROR_S / 2, starts, dtype=int) < 2
    return np.repeat(is_short, np.diff(starts, append=len(is_off)))


def _beside_steps(fit: FittedPoints, is_off: Flags) -> Flags:
    """Late timestamps show no level, so a loss can be anywhere among those that touch a step."""
    is_beside = np.zeros(len(is_off), bool)
    for step in fit.steps.tolist():
        span_s = fit.at_s[step] - fit.at_s[step - 1]
        size_s = abs(fit.fitted_s[step] - fit.fitted_s[step - 1] - fit.slopes[step] * span_s)
        if size_s < MAX_TIMING_ERROR_S / 2:
            continue
        reach = _reach(fit, size_s) + int(fit.may_hold_step[step - 1])
        is_beside[max(0, step - reach) : step + reach] = True

    touches_step = is_beside.copy()
    touches_step[fit.steps] = True
    touches_step[fit.steps - 1] = True
    if len(fit.steps):  # no later timestamp tells a late end from one more loss
        touches_step[[0, -1]] = True
    is_late = is_off.copy()
    is_late[1:] |= is_off[:-1]  # the last of a backlog can be late by just the size of a loss
    runs, _ = ndimage.label(is_late)
    may_hide_loss = np.isin(runs, runs[touches_step & is_late])
    reach = _reach(fit, _off_s(fit))
    return np.asarray(is_beside | ndimage.maximum_filter1d(may_hide_loss, 2 * reach + 1))


def _near_hidden_steps(fit: FittedPoints, residuals_s: Floats) -> Flags:
    spacing_s = mean_spacing_s(fit.at_s)
    is_sign = np.abs(fit.slopes - np.median(fit.slopes)) > MAX_RATE_SWING

    # A rate far below the nominal one may be losses, unless the timestamps would show each one.
    hidden_s = np.maximum(fit.slopes * spacing_s, 2 * INLIER_SIGMAS * fit.noise_s)
    is_sign |= (fit.slopes > MAX_RATE_ERROR) & (hidden_s > MAX_TIMING_ERROR_S / 2)

    # Timestamps can be late for any reason, but they are early only if the fit is wrong.
    despiked_s = ndimage.median_filter(residuals_s, DESPIKE_POINTS, mode="mirror")
    for width in MEAN_POINTS:
        is_sign |= ndimage.uniform_filter1d(despiked_s, width) < -_off_s(fit, width)

    reach = math.ceil(HIDDEN_REACH_S / spacing_s)
    is_near = ndimage.maximum_filter1d(is_sign, 2 * reach + 1)
    return np.asarray(is_near | (np.mean(~is_near) < MIN_TRUSTED_FRACTION))
