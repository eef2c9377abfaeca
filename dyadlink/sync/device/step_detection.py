"""Finds, offline, where timestamps step and stay: at a gap, or where a clock jumped.

The method is multiscale change-point detection by moving sums (MOSUM). At each point, the level of
a window after it is compared with that of a window before it. The windows double in width, so large
steps are found first, in few timestamps, and small ones later, in many.

All offsets here are from a line at about the effective rate, and have no outliers (`outliers.py`).
"""

import bisect
import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dyadlink.signals import Floats
from dyadlink.sync.device.jitter_model import MAD_SIGMAS
from dyadlink.sync.device.outliers import INLIER_SIGMAS, MAX_HUMP_S, mean_spacing_s

# Over longer windows, a crystal's frequency drift looks like a step.
MAX_WINDOW_S = 30.0
# Among hundreds of thousands of windows, none differs by this much by chance. A low rank of a few
# timestamps has a longer tail than a mean has, and needs the second number on top.
STEP_SIGMAS = 6.0
TAIL_SIGMAS = 8.0
# With one-sided jitter, a window's level is the offset that has one in this many below it.
LEVEL_RANK_DIVISOR = 8
# The scatter of the differences is estimated over at least this many windows, and points.
CONTEXT_WINDOWS = 8
CONTEXT_POINTS = 100
# A step must still be there over this long, and over this many windows.
CONFIRM_S = 5.0
CONFIRM_WINDOWS = 4
# A busy computer makes most timestamps later, but hardly moves this quantile of them.
EARLY_QUANTILE = 0.02
# A rise of this size that so many points keep is a step, however soon the next one follows.
LASTING_SIGMAS = 7.0
LASTING_POINTS = 8


def find_steps(
    at_s: Floats, offsets_s: Floats, noise_s: float, min_step_s: float, is_one_sided: bool
) -> list[int]:
    """Returns the index of the first point after each step.

    `at_s` and `offsets_s` are (points,), and `noise_s` is the standard deviation of the jitter.
    """
    n_points = len(at_s)
    spacing_s = mean_spacing_s(at_s)
    # No two inliers of one level differ by this much.
    obvious_s = max(2 * INLIER_SIGMAS * noise_s, min_step_s)
    is_obvious = np.abs(np.diff(offsets_s)) > obvious_s
    is_obvious |= _lasting_rises_s(offsets_s) > max(LASTING_SIGMAS * noise_s, min_step_s)
    cuts = [0, *(np.flatnonzero(is_obvious) + 1).tolist(), n_points]

    width = 2
    error_s = noise_s / 2
    while width * spacing_s <= MAX_WINDOW_S and width * CONTEXT_WINDOWS <= n_points:
        places, differences_s = _window_differences(offsets_s, cuts, width, is_one_sided)
        if not places.size:
            break
        # Doubling the window can halve the error at best.
        error_s = max(MAD_SIGMAS * float(np.median(np.abs(differences_s))), error_s / 2)
        for peak in _significant_peaks(differences_s, error_s, min_step_s, width, is_one_sided):
            place = int(places[peak])
            next_cut = bisect.bisect(cuts, place)
            before_s = offsets_s[cuts[next_cut - 1] : place]
            after_s = offsets_s[place : cuts[next_cut]]
            shift = _confirm(before_s, after_s, differences_s[peak], width, spacing_s, is_one_sided)
            if shift is not None:
                cuts.insert(next_cut, place + shift)
        width *= 2
    return cuts[1:-1]


def locate_step(
    offsets_s: Floats, before_s: float | Floats, after_s: float | Floats, is_one_sided: bool
) -> int:
    """Returns how many of the offsets most likely come before a step between two known levels.

    That is the split with the least quantile (pinball) loss. A level that slopes has a value for
    each offset.
    """
    quantile = _level_quantile(is_one_sided)

    def loss(level_s: float | Floats) -> Floats:
        slopes = np.where(offsets_s < level_s, quantile - 1, quantile)
        return np.asarray((offsets_s - level_s) * slopes)

    loss_by_split = np.cumsum(loss(before_s) - loss(after_s))[:-1]
    return int(np.argmin(loss_by_split)) + 1


def _lasting_rises_s(offsets_s: Floats) -> Floats:
    """Returns (points - 1,): how far all the next points lie above a point and the one before."""
    lowest_s = ndimage.minimum_filter1d(
        offsets_s, LASTING_POINTS, mode="nearest", origin=-(LASTING_POINTS // 2)
    )
    highest_s = ndimage.maximum_filter1d(offsets_s, 2, mode="nearest")
    return np.asarray(lowest_s[1:] - highest_s[:-1])


def _window_differences(
    offsets_s: Floats, cuts: list[int], width: int, is_one_sided: bool
) -> tuple[NDArray[np.int_], Floats]:
    """Returns the indices with a whole window on each side, and the change of level at each.

    No window crosses a step that is known already.
    """
    places = np.concatenate(
        [np.arange(start + width, stop - width + 1) for start, stop in itertools.pairwise(cuts)]
    )
    # The level of the window that begins at each point.
    if is_one_sided:
        rank = width // LEVEL_RANK_DIVISOR
        levels_s = ndimage.rank_filter(offsets_s, rank, width, origin=-(width // 2))
    else:
        levels_s = ndimage.uniform_filter1d(offsets_s, width, origin=-(width // 2))
    differences_s = levels_s[places] - levels_s[places - width]
    if len(places) >= _context(width):  # removes what is left of the rate error
        differences_s -= _running_median(differences_s, _context(width))
    return places, differences_s


def _significant_peaks(
    differences_s: Floats, min_error_s: float, min_step_s: float, width: int, is_one_sided: bool
) -> list[int]:
    """Returns the indices of the differences that may be steps, the largest first."""
    sizes_s = np.abs(differences_s)
    errors_s = np.maximum(MAD_SIGMAS * _running_median(sizes_s, 2 * _context(width)), min_error_s)
    sigmas = STEP_SIGMAS
    if is_one_sided:
        sigmas += TAIL_SIGMAS / math.sqrt(width // LEVEL_RANK_DIVISOR + 1)
    is_peak = sizes_s == ndimage.maximum_filter1d(sizes_s, 2 * width + 1)
    is_significant = sizes_s > np.maximum(sigmas * errors_s, min_step_s)
    peaks = np.flatnonzero(is_peak & is_significant)
    return list(peaks[np.argsort(-sizes_s[peaks])])


def _confirm(
    before_s: Floats,
    after_s: Floats,
    step_s: float,
    width: int,
    spacing_s: float,
    is_one_sided: bool,
) -> int | None:
    """Tests a candidate step between two runs of offsets, over longer than the windows.

    Returns by how many points its best place differs from the candidate's, or None if at least
    half of it does not last.
    """
    if min(len(before_s), len(after_s)) < width:  # a larger step has just been found beside it
        return None
    quantile = _level_quantile(is_one_sided)
    n_near = max(CONFIRM_WINDOWS * width, math.ceil(CONFIRM_S / spacing_s))
    near_before_s = before_s[-n_near:]
    near_after_s = after_s[:n_near]
    level_before_s = float(np.quantile(near_before_s, quantile))
    level_after_s = float(np.quantile(near_after_s, quantile))
    if (level_after_s - level_before_s) / step_s <= 0.5:
        return None

    # The higher side must stay high for longer than a busy computer keeps timestamps late.
    n_far = math.ceil(MAX_HUMP_S / spacing_s) if is_one_sided else n_near
    higher_s = after_s[:n_far] if step_s > 0 else before_s[-n_far:]
    lasting_s = float(np.quantile(higher_s, quantile)) - min(level_before_s, level_after_s)
    if lasting_s <= abs(step_s) / 2:
        return None

    near_s = np.concatenate([near_before_s, near_after_s])
    return locate_step(near_s, level_before_s, level_after_s, is_one_sided) - len(near_before_s)


def _context(width: int) -> int:
    """Returns the odd number of differences over which their trend is estimated."""
    return max(CONTEXT_WINDOWS * width, CONTEXT_POINTS) + 1


def _running_median(values: Floats, size: int) -> Floats:
    return np.asarray(ndimage.median_filter(values, min(size, len(values)), mode="reflect"))


def _level_quantile(is_one_sided: bool) -> float:
    return EARLY_QUANTILE if is_one_sided else 0.5
