"""Finds, offline, the timestamps that are outliers: late for a while, or wildly early.

Offsets that rise and come back were only late. Offsets that rise and stay are a step, which must
be kept. A morphological opening tells the two apart: it removes every hump that is narrower than
its window, and leaves steps as they are. What it leaves is called the baseline here.
"""

import math

import numpy as np
from scipy import ndimage

from dyadlink.signals import Flags, Floats

# Offsets that rise and come back within this long were late.
MAX_HUMP_S = 30.0
MIN_HUMP_POINTS = 16
# An inlier is within this many standard deviations of the baseline. The baseline is the early edge
# of the jitter, about two standard deviations before its middle.
INLIER_SIGMAS = 7.0
# Offsets that fall faster than this are a backlog that is being cleared.
BACKLOG_SLOPE = 0.25
# A median of this many points removes a single early timestamp, which would drag the baseline down.
DESPIKE_POINTS = 3
# A plateau lasts at least this long, and for this many points.
PLATEAU_S = 0.5
PLATEAU_POINTS = 8
# The baseline beyond each end is guessed from this long, and from at least this many points.
END_S = 2.0
END_POINTS = 16


def find_inliers(at_s: Floats, offsets_s: Floats, noise_s: float) -> Flags:
    """Returns which timestamps are neither late nor wildly early.

    `at_s` and `offsets_s` are (points,): each sample's nominal time, and its offset from a line at
    about the effective rate. `noise_s` is the standard deviation of the jitter.
    """
    margin_s = INLIER_SIGMAS * noise_s
    is_candidate = ~_is_backlog(at_s, offsets_s, margin_s)
    if np.count_nonzero(is_candidate) < DESPIKE_POINTS:
        return is_candidate
    candidates_s = offsets_s[is_candidate]
    despiked_s = ndimage.median_filter(candidates_s, DESPIKE_POINTS, mode="nearest")
    spacing_s = mean_spacing_s(at_s)
    window = max(MIN_HUMP_POINTS, math.ceil(MAX_HUMP_S / spacing_s))

    # A first baseline, which takes both ends at face value, shows how late this source can be.
    lateness_s = candidates_s - _baseline_s(despiked_s, window, despiked_s[0], despiked_s[-1])
    min_plateau = max(PLATEAU_POINTS, math.ceil(PLATEAU_S / spacing_s))
    is_plateau = _find_plateaus(despiked_s, lateness_s > margin_s, margin_s, min_plateau)
    max_lateness_s = 2 * float(np.max(lateness_s[~is_plateau], initial=0)) + margin_s

    # At either end nothing shows whether raised offsets come back. They are taken to, if the source
    # has been about as late elsewhere.
    n_end = max(END_POINTS, math.ceil(END_S / spacing_s))
    before_s = _level_beyond_s(despiked_s[:n_end], max_lateness_s)
    after_s = _level_beyond_s(despiked_s[::-1][:n_end], max_lateness_s)
    residuals_s = candidates_s - _baseline_s(despiked_s, window, before_s, after_s)

    is_inlier = np.zeros(len(at_s), bool)
    is_inlier[is_candidate] = is_plateau | (np.abs(residuals_s) <= margin_s)
    return is_inlier


def mean_spacing_s(at_s: Floats) -> float:
    """Returns the mean time from one point to the next, or 1 s if the points span no time."""
    if at_s[-1] <= at_s[0]:
        return 1.0
    return float(at_s[-1] - at_s[0]) / (len(at_s) - 1)


def true_runs(flags: Flags) -> list[tuple[int, int]]:
    """Returns the start and the stop of each run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _is_backlog(at_s: Floats, offsets_s: Floats, margin_s: float) -> Flags:
    """Returns the points that the next one shows to be late, by a steep fall."""
    falls_s = -np.diff(offsets_s)
    limits_s = np.maximum(margin_s, BACKLOG_SLOPE * np.diff(at_s))
    return np.append(falls_s >= limits_s, False)


def _baseline_s(offsets_s: Floats, window: int, before_s: float, after_s: float) -> Floats:
    """Returns the opening of the offsets, which have these two levels beyond their ends."""
    padded_s = np.pad(offsets_s, window, constant_values=(before_s, after_s))
    return np.asarray(ndimage.grey_opening(padded_s, window)[window:-window])


def _level_beyond_s(end_s: Floats, max_lateness_s: float) -> float:
    """Returns the lowest offset near one end that the outermost, `end_s[0]`, can be late from."""
    outermost_s = end_s[:DESPIKE_POINTS].min()
    return float(end_s[end_s >= outermost_s - max_lateness_s].min())


def _find_plateaus(offsets_s: Floats, is_raised: Flags, margin_s: float, min_length: int) -> Flags:
    """Returns the raised points that lie between two steps, and so are not late.

    Such a plateau is flat, and comes down to another level than it rose from.
    """
    is_plateau = np.zeros(len(offsets_s), dtype=bool)
    for start, stop in true_runs(is_raised):
        if stop - start < min_length or start == 0 or stop == len(offsets_s):
            continue
        if abs(offsets_s[stop] - offsets_s[start - 1]) > margin_s:
            q10, q90 = np.quantile(offsets_s[start:stop], [0.1, 0.9])
            is_plateau[start:stop] = q90 - q10 < margin_s / 2
    return is_plateau
