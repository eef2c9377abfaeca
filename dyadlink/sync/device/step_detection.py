"""Finds, in hindsight, where noisy stamps step and stay: lost samples, or a clock that jumped.

The stamps are given as their excess over a line at about the true rate.
"""

import bisect
import itertools
import math

import numpy as np
from scipy import ndimage

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.jitter_model import MAD_SIGMAS

# Stamps that rise and come back within this long were late. It also bounds the windows that are
# compared, because over longer ones a crystal's wander looks like a step.
MAX_LATE_S = 30.0
# Measured from the early edge of the stamps, which is about two sigmas before their middle.
LATE_SIGMAS = 7.0
# Stamps that gain on the count of samples faster than this are a backlog being cleared.
BACKLOG_SLOPE = 0.25
SHELF_S = 0.5
SHELF_POINTS = 8
EDGE_S = 2.0
EDGE_POINTS = 16
# Among hundreds of thousands of windows none differs by this much by chance. The earliest stamp
# of a few has a longer tail than a mean has, and needs the second number on top.
STEP_SIGMAS = 6.0
TAIL_SIGMAS = 8.0
# Late stamps are judged by the one that has an eighth of them before it.
EARLY_PART = 8
# A window's scatter is judged from at least this many windows.
CONTEXT_WINDOWS = 8
CONTEXT_POINTS = 100
# A step must still be there over this long.
LASTING_S = 5.0
# A busy computer makes most stamps later, but hardly moves this earliest share of them.
EDGE_SHARE = 0.02


def believable(at_s: Floats, excess_s: Floats, noise_s: float) -> Flags:
    """Which stamps are neither late nor wildly early."""
    margin_s = LATE_SIGMAS * noise_s
    keep = np.append(-np.diff(excess_s) < np.maximum(margin_s, BACKLOG_SLOPE * np.diff(at_s)), True)
    if np.count_nonzero(keep) < 3:
        return keep
    rest_s = excess_s[keep]
    pace_s = _pace_s(at_s)
    calm_s = ndimage.median_filter(rest_s, 3, mode="nearest")
    size = max(EDGE_POINTS, math.ceil(MAX_LATE_S / pace_s))

    def floor_s(before_s: float, after_s: float) -> Floats:
        # An opening takes away every hump narrower than `size`, and leaves each step as it is.
        padded_s = np.pad(calm_s, size, constant_values=(before_s, after_s))
        return np.asarray(ndimage.grey_opening(padded_s, size)[size:-size])

    # At either end nothing shows whether stamps came back. They did if they have been as late.
    late_s = rest_s - floor_s(calm_s[0], calm_s[-1])
    is_shelf = _shelves(calm_s, late_s > margin_s, margin_s, math.ceil(SHELF_S / pace_s))
    latest_s = 2 * float(np.max(late_s[~is_shelf], initial=0)) + margin_s
    edge = max(EDGE_POINTS, math.ceil(EDGE_S / pace_s))
    ends = (calm_s[:edge], calm_s[::-1][:edge])
    pads_s = [end[end >= end[:3].min() - latest_s].min() for end in ends]
    keep[keep] = is_shelf | (np.abs(rest_s - floor_s(*pads_s)) <= margin_s)
    return keep


def find_steps(
    at_s: Floats, excess_s: Floats, noise_s: float, min_step_s: float, is_one_sided: bool
) -> list[int]:
    """The index of the first stamp after each step. Large ones are found first, in few stamps."""
    count = len(at_s)
    pace_s = _pace_s(at_s)
    sure_s = max(2 * LATE_SIGMAS * noise_s, min_step_s)
    cuts = [0, *(np.flatnonzero(np.abs(np.diff(excess_s)) > sure_s) + 1).tolist(), count]
    width = 2
    error_s = noise_s / 2
    while width * pace_s <= MAX_LATE_S and width * CONTEXT_WINDOWS <= count:
        spans = [span for span in itertools.pairwise(cuts) if span[1] - span[0] >= 2 * width]
        if not spans:
            break
        places = np.concatenate([np.arange(a + width, b - width + 1) for a, b in spans])
        levels_s = _levels_s(excess_s, width, is_one_sided)
        steps_s = levels_s[places] - levels_s[places - width]
        context = max(CONTEXT_WINDOWS * width, CONTEXT_POINTS) + 1
        if len(places) >= context:  # takes out what is left of the rate
            steps_s -= _running_median(steps_s, context)
        # Doubling the window can halve the error at best.
        error_s = max(MAD_SIGMAS * float(np.median(np.abs(steps_s))), error_s / 2)
        errors_s = np.maximum(MAD_SIGMAS * _running_median(np.abs(steps_s), 2 * context), error_s)
        sigmas = STEP_SIGMAS + is_one_sided * TAIL_SIGMAS / math.sqrt(width // EARLY_PART + 1)
        sizes_s = np.abs(steps_s)
        is_peak = sizes_s == ndimage.maximum_filter1d(sizes_s, 2 * width + 1)
        found = np.flatnonzero(is_peak & (sizes_s > np.maximum(sigmas * errors_s, min_step_s)))
        for at in found[np.argsort(-sizes_s[found])]:
            place = int(places[at])
            after = bisect.bisect(cuts, place)
            sides = excess_s[cuts[after - 1] : place], excess_s[place : cuts[after]]
            if min(map(len, sides)) < width:
                continue
            reach = max(4 * width, math.ceil(LASTING_S / pace_s))
            far = math.ceil(MAX_LATE_S / pace_s) if is_one_sided else reach
            move = _confirm(sides, steps_s[at], reach, far, is_one_sided)
            if move is not None:
                cuts.insert(after, place + move)
        width *= 2
    return cuts[1:-1]


def locate(excess_s: Floats, before_s: float, after_s: float, is_one_sided: bool) -> int:
    """How many of these stamps most likely come before a step between two known levels."""
    share = _share(is_one_sided)

    def cost(level_s: float) -> Floats:
        return np.asarray((excess_s - level_s) * (share - (excess_s < level_s)))

    return int(np.argmin(np.cumsum(cost(before_s) - cost(after_s))[:-1])) + 1


def _confirm(
    sides: tuple[Floats, Floats], step_s: float, reach: int, far: int, is_one_sided: bool
) -> int | None:
    """How far from between two sides their step really is, or None if it does not last.

    The later side must stay later for `far` stamps, which is longer than a computer is busy.
    """
    near = sides[0][-reach:], sides[1][:reach]
    late = sides[1][:far] if step_s > 0 else sides[0][-far:]
    before_s, after_s, late_s = (float(np.quantile(x, _share(is_one_sided))) for x in (*near, late))
    if (after_s - before_s) / step_s <= 0.5 or late_s - min(before_s, after_s) <= abs(step_s) / 2:
        return None
    return locate(np.concatenate(near), before_s, after_s, is_one_sided) - len(near[0])


def _shelves(excess_s: Floats, is_late: Flags, margin_s: float, least: int) -> Flags:
    """Late stamps that hold steady, and come down elsewhere than they rose, lie between steps."""
    is_shelf = np.zeros(len(excess_s), dtype=bool)
    runs = np.flatnonzero(np.diff(is_late, prepend=0, append=0)).reshape(-1, 2)
    for start, stop in runs[runs[:, 1] - runs[:, 0] >= max(least, SHELF_POINTS)]:
        if start and stop < len(excess_s) and abs(excess_s[stop] - excess_s[start - 1]) > margin_s:
            low_s, high_s = np.quantile(excess_s[start:stop], [0.1, 0.9])
            is_shelf[start:stop] = high_s - low_s < margin_s / 2
    return is_shelf


def _pace_s(at_s: Floats) -> float:
    return float(at_s[-1] - at_s[0]) / (len(at_s) - 1) if at_s[-1] > at_s[0] else 1.0


def _levels_s(excess_s: Floats, width: int, is_one_sided: bool) -> Floats:
    """The level of the window that begins at each stamp."""
    if is_one_sided:
        rank = width // EARLY_PART
        return np.asarray(ndimage.rank_filter(excess_s, rank, width, origin=-(width // 2)))
    return np.asarray(ndimage.uniform_filter1d(excess_s, width, origin=-(width // 2)))


def _running_median(values: Floats, size: int) -> Floats:
    return np.asarray(ndimage.median_filter(values, min(size, len(values)), mode="reflect"))


def _share(is_one_sided: bool) -> float:
    return EDGE_SHARE if is_one_sided else 0.5
