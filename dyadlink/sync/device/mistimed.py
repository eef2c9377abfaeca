"""Checks an offline fit against the timestamps, and finds the samples that it may misplace.

An unbroken run of samples averages any jitter away. Losses undo that in three ways:

- A segment between two steps has too few timestamps to give its level, or they do not bear it out.
- A step is too small against the jitter, or has late timestamps beside it, to give its place.
- Steps hide in the jitter, and the fit takes them for a slower rate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.outliers import (
    DESPIKE_POINTS,
    INLIER_SIGMAS,
    PLATEAU_POINTS,
    mean_spacing_s,
)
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
# Regular hidden steps make a sawtooth of the residuals, in blocks of this many points.
SAWTOOTH_POINTS = (2, 4, 8, 16, 32)
# Of so many changes from block to block, half are falls by chance, give or take 2.3.
SAWTOOTH_BLOCKS = 64
SAWTOOTH_FALLS = 45
# Such windows overlap, so only one in this many is examined.
SAWTOOTH_STRIDE = 8
# Effective rates have been found 0.16 % from the nominal rate, and are taken to be within this.
MAX_CRYSTAL_ERROR = 0.002
# A backlog falls with each timestamp, so this many on one level are none.
LEVEL_POINTS = 3
# No crystal's rate strays this far from its median. A fit that does is following hidden steps.
MAX_RATE_SWING = 300e-6
# The fit is in doubt for this long to each side of a sign of hidden steps,
HIDDEN_REACH_S = 5.0
# and throughout if that leaves less than this fraction of it.
MIN_TRUSTED_FRACTION = 0.5
# A fit that is slower than a crystal is in doubt throughout if this fraction of it is.
MAX_DOUBTED_IF_SLOW = 0.25


class FittedPoints(NamedTuple):
    """Timestamps and the fit through them. The arrays are (points,)."""

    at_s: Floats
    offsets_s: Floats
    fitted_s: Floats
    slopes: Floats  # of the fit
    has_several: Flags  # timestamps
    # Whether a step between this point and the next may lie elsewhere than at their border.
    may_hold_step: Flags
    # The first point after each step.
    steps: NDArray[np.int_]
    # The standard deviations of the points' jitter, and of that of single timestamps.
    noise_s: float
    single_noise_s: float
    is_one_sided: bool
    min_step_s: float


class MistimedPoints(NamedTuple):
    """What the check of a fit finds."""

    # (points,) Whether its samples may be over `MAX_TIMING_ERROR_S` from their true times.
    flags: Flags
    has_hidden_steps: bool


def find_mistimed(fit: FittedPoints) -> MistimedPoints:
    """Returns the points that the fit may misplace."""
    residuals_s = fit.offsets_s - fit.fitted_s
    is_off = np.abs(residuals_s) > _off_s(fit)
    is_near_hidden = _near_hidden_steps(fit, residuals_s)
    is_mistimed = is_near_hidden | _in_short_segments(fit, residuals_s, is_off)
    is_mistimed |= _beside_steps(fit, residuals_s, is_off)
    if len(fit.steps) and fit.is_one_sided:
        is_mistimed |= _off_the_edge(fit, residuals_s)
    elif len(fit.steps):
        is_mistimed |= _off_the_middle(fit, residuals_s, is_off)
    # All segments share the rate. One that is slow, and rests on doubtful points, holds losses.
    is_slow = np.median(fit.slopes) > MAX_CRYSTAL_ERROR
    if is_slow and is_mistimed.mean() > MAX_DOUBTED_IF_SLOW:
        is_mistimed[:] = True
    return MistimedPoints(is_mistimed, bool(is_near_hidden.any()))


def _off_s(fit: FittedPoints, n_averaged: int = 1) -> float:
    """Returns from how far off the fit a mean of residuals is more than jitter, and matters."""
    return max(OFF_SIGMAS * fit.noise_s / math.sqrt(n_averaged), MAX_TIMING_ERROR_S / 2)


def _n_to_resolve(noise_s: float, size_s: float) -> tuple[float, float]:
    """Returns how many timestamps it takes to rule out an error of this size.

    The first number is for their mean under Gaussian noise, the second for the earliest of
    timestamps with exponential delays.
    """
    by_mean = (RISK_SIGMAS * noise_s / size_s) ** 2
    by_earliest = -math.log(RISK) * MEAN_DELAY_SIGMAS * noise_s / size_s
    return by_mean, by_earliest


def _reach(noise_s: float, size_s: float) -> int:
    """Returns by how many timestamps with this jitter a step of this size may be misplaced."""
    by_mean, _ = _n_to_resolve(noise_s, size_s / 2)
    _, by_earliest = _n_to_resolve(noise_s, size_s)
    return int(max(by_mean, by_earliest))


def _in_short_segments(fit: FittedPoints, residuals_s: Floats, is_off: Flags) -> Flags:
    by_mean, by_earliest = _n_to_resolve(fit.noise_s, MAX_TIMING_ERROR_S)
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


def _beside_steps(fit: FittedPoints, residuals_s: Floats, is_off: Flags) -> Flags:
    """Late timestamps show no level, so a loss can be anywhere among those that touch a step."""
    is_beside = np.zeros(len(is_off), bool)
    for step in fit.steps.tolist():
        span_s = fit.at_s[step] - fit.at_s[step - 1]
        size_s = abs(fit.fitted_s[step] - fit.fitted_s[step - 1] - fit.slopes[step] * span_s)
        if size_s < MAX_TIMING_ERROR_S / 2:
            continue
        reach = _reach(fit.noise_s, size_s) + int(fit.may_hold_step[step - 1])
        # It is single timestamps that place the step, which may be two with one of them between.
        if _reach(fit.single_noise_s, size_s / 2):
            reach = max(reach, 1)
        is_beside[max(0, step - reach) : step + reach] = True

    touches_step = is_beside.copy()
    touches_step[fit.steps] = True
    touches_step[fit.steps - 1] = True
    if len(fit.steps):  # no later timestamp tells a late end from one more loss
        touches_step[[0, -1]] = True
        is_beside[-1] |= fit.has_several[-1]
        touches_step |= residuals_s < 0  # and an early one can be from before a loss
    elif _ends_on_a_level(fit, residuals_s, is_off):
        touches_step[-1] = True
    is_late = is_off.copy()
    is_late[1:] |= is_off[:-1]  # the last of a backlog can be late by just the size of a loss
    may_hide_loss = _runs_with(is_late, touches_step)
    # A point's earliest timestamp can be on time although its later ones follow a loss.
    may_hide_loss[:-1] |= may_hide_loss[1:] & is_late[1:] & fit.has_several[:-1]
    reach = _reach(fit.noise_s, _off_s(fit))
    return np.asarray(is_beside | ndimage.maximum_filter1d(may_hide_loss, 2 * reach + 1))


def _ends_on_a_level(fit: FittedPoints, residuals_s: Floats, is_off: Flags) -> bool:
    """Returns whether the last timestamps are late, and have stopped catching up."""
    if is_off.all() or not is_off[-1]:
        return False
    late_s = residuals_s[np.flatnonzero(~is_off)[-1] + 1 :]
    return bool(np.count_nonzero(late_s < late_s.min() + _off_s(fit)) >= LEVEL_POINTS)


def _off_the_edge(fit: FittedPoints, residuals_s: Floats) -> Flags:
    """Timestamps that are only ever late vouch for a segment from its first on time to its last."""
    is_end = np.zeros(len(residuals_s), bool)
    is_end[[0, *fit.steps - 1, *fit.steps, -1]] = True
    return _runs_with(residuals_s > MAX_TIMING_ERROR_S / 2, is_end)


def _off_the_middle(fit: FittedPoints, residuals_s: Floats, is_off: Flags) -> Flags:
    """Timestamps with symmetric jitter vouch for a segment if they lie evenly about its fit."""
    starts = np.concatenate([[0], fit.steps])
    sums_s = np.add.reduceat(np.where(is_off, 0, residuals_s), starts)
    counts = np.maximum(1, np.add.reduceat(~is_off, starts, dtype=int))
    usual_s = sums_s.sum() / counts.sum()  # a little skew moves the whole fit on purpose
    is_uneven = np.abs(sums_s / counts - usual_s) > MAX_TIMING_ERROR_S / 2
    return np.repeat(is_uneven, np.diff(starts, append=len(is_off)))


def _runs_with(flags: Flags, seeds: Flags) -> Flags:
    """Returns the runs of `flags` that hold any of `seeds`."""
    runs, _ = ndimage.label(flags)
    return np.isin(runs, runs[seeds & flags])


def _near_hidden_steps(fit: FittedPoints, residuals_s: Floats) -> Flags:
    spacing_s = mean_spacing_s(fit.at_s)
    is_sign = np.abs(fit.slopes - np.median(fit.slopes)) > MAX_RATE_SWING

    # A rate far below the nominal one may be losses, unless the timestamps would show each one.
    hidden_s = np.maximum(fit.slopes * spacing_s, 2 * INLIER_SIGMAS * fit.noise_s)
    is_sign |= (fit.slopes > MAX_RATE_ERROR) & (hidden_s > MAX_TIMING_ERROR_S / 2)

    # So may a rate that is a little slow, where timestamps are late and do not catch up.
    lowest_s = ndimage.minimum_filter1d(residuals_s, PLATEAU_POINTS)
    highest_s = ndimage.maximum_filter1d(residuals_s, PLATEAU_POINTS)
    is_plateau = (lowest_s > _off_s(fit)) & (highest_s - lowest_s < _off_s(fit))
    is_sign |= is_plateau & (fit.slopes > MAX_CRYSTAL_ERROR)

    # Timestamps can be late for any reason, but they are early only if the fit is wrong.
    despiked_s = ndimage.median_filter(residuals_s, DESPIKE_POINTS, mode="mirror")
    for width in MEAN_POINTS:
        means_s = ndimage.uniform_filter1d(despiked_s, width, mode="constant")
        is_sign |= means_s < -_off_s(fit, width)

    for width in SAWTOOTH_POINTS:
        is_sign |= _in_sawtooth(fit, residuals_s, width)

    reach = math.ceil(HIDDEN_REACH_S / spacing_s)
    is_near = ndimage.maximum_filter1d(is_sign, 2 * reach + 1)
    return np.asarray(is_near | (np.mean(~is_near) < MIN_TRUSTED_FRACTION))


def _in_sawtooth(fit: FittedPoints, residuals_s: Floats, width: int) -> Flags:
    """Returns where the level of each `width` points mostly falls, and seldom rises.

    Jitter and a busy computer make as many rises as falls. Steady loss tilts the fit, so that the
    timestamps fall behind it with each loss, and gain on it at the true rate in between. A program
    that polls makes steeper teeth.
    """
    is_sawtooth = np.zeros(len(residuals_s), bool)
    starts = np.arange(0, len(residuals_s), width)
    if len(starts) <= SAWTOOTH_BLOCKS:
        return is_sawtooth
    if fit.is_one_sided:
        levels_s = np.minimum.reduceat(residuals_s, starts)
    else:
        levels_s = np.add.reduceat(residuals_s, starts) / width
    changes_s = np.diff(levels_s)
    slopes = changes_s / np.diff(fit.at_s[starts])
    is_fall = (changes_s > -MAX_TIMING_ERROR_S) & (changes_s < 0)  # a backlog falls further
    n_falls = np.convolve(is_fall, np.ones(SAWTOOTH_BLOCKS), "valid")
    for first in np.flatnonzero(n_falls >= SAWTOOTH_FALLS)[::SAWTOOTH_STRIDE].tolist():
        blocks = slice(first, first + SAWTOOTH_BLOCKS)
        low_s, high_s = np.quantile(levels_s[blocks], [0.1, 0.9])
        rate_error = np.median(slopes[blocks] + fit.slopes[starts[blocks]])
        is_high = high_s - low_s > max(MAX_TIMING_ERROR_S, fit.min_step_s)
        if is_high and abs(rate_error) < MAX_CRYSTAL_ERROR:
            is_sawtooth[starts[blocks.start] : starts[blocks.stop]] = True
    return is_sawtooth
