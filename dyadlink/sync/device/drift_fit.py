"""The course of an amplifier's clock through one run of stamps that can be believed."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dyadlink.signals import Floats
from dyadlink.sync.device import smoother
from dyadlink.sync.device.jitter_model import on_time_s, one_sidedness, robust_std
from dyadlink.sync.device.plausibility import MAX_RATE_RATIO, MIN_STEP_PERIODS
from dyadlink.sync.device.step_detection import believable, find_steps
from dyadlink.sync.device.timestamp_summary import TimestampSummary

# The course goes through one level for each stretch of at least this long and this many points.
STRETCH_S = 1.0
STRETCH_POINTS = 8
NEIGHBOURS = 31
MIN_NOISE_S = 5e-6
# At the highest rates one lost sample is too small a step to matter.
MIN_STEP_S = 0.00015


@dataclass(frozen=True)
class DriftCurve:
    """The excess of the true times over the count at the nominal rate, between two steps.

    `points` are those that it covers. The first `set_aside` of them were too late to count, and
    may belong before the step. `slopes` are per sample, before and after its knots.
    """

    points: TimestampSummary
    set_aside: int
    samples: Floats
    excess_s: Floats
    slopes: tuple[float, float]
    is_one_sided: bool

    def at(self, samples: Floats) -> Floats:
        before = samples - self.samples[0]
        after = samples - self.samples[-1]
        beyond_s = self.slopes[0] * np.minimum(before, 0) + self.slopes[1] * np.maximum(after, 0)
        return np.asarray(np.interp(samples, self.samples, self.excess_s) + beyond_s)


def rough_slope(at_s: Floats, excess_s: Floats) -> float:
    """From short hops, most of which have no step in them."""
    lag = min(max(STRETCH_POINTS, int(np.searchsorted(at_s, at_s[0] + STRETCH_S))), len(at_s) // 4)
    if not lag:
        return 0.0
    slope = np.median((excess_s[lag:] - excess_s[:-lag]) / (at_s[lag:] - at_s[:-lag]))
    return float(np.clip(slope, 1 / MAX_RATE_RATIO - 1, MAX_RATE_RATIO - 1))


def fit_courses(points: TimestampSummary, period_s: float) -> list[DriftCurve]:
    """One course from each step to the next."""
    at_s = points.sample * period_s
    slope = rough_slope(at_s, points.first_s)
    is_one_sided = one_sidedness(_ripple_s(points.first_s - slope * at_s)) > 0.5
    # The first search is misled by any error in the rate, which the first fit then corrects.
    for _ in range(2):
        courses, slope = _fit(points, period_s, slope, is_one_sided)
    residuals_s = [course.points.first_s - course.at(course.points.sample) for course in courses]
    shift_s = on_time_s(np.concatenate(residuals_s))
    for course in courses:
        course.excess_s[:] += shift_s
    return courses


def _ripple_s(excess_s: Floats) -> Floats:
    size = min(NEIGHBOURS, len(excess_s))
    return np.asarray(excess_s - ndimage.median_filter(excess_s, size, mode="reflect"))


def _fit(
    points: TimestampSummary, period_s: float, slope: float, is_one_sided: bool
) -> tuple[list[DriftCurve], float]:
    at_s = (points.early_sample if is_one_sided else points.middle_sample) * period_s
    origin_s = points.first_s[0]
    excess_s = (points.early_s if is_one_sided else points.middle_s) - origin_s - slope * at_s
    noise_s = max(robust_std(_ripple_s(excess_s)), MIN_NOISE_S)
    kept = np.flatnonzero(believable(at_s, excess_s, noise_s))
    kept = kept if len(kept) else np.array([excess_s.argmin()])
    at_s = at_s[kept]
    excess_s = excess_s[kept]
    min_step_s = max(MIN_STEP_PERIODS * period_s, MIN_STEP_S)
    steps = find_steps(at_s, excess_s, noise_s, min_step_s, is_one_sided)

    size = max(STRETCH_POINTS, STRETCH_S * len(at_s) / (at_s[-1] - at_s[0] + period_s))
    parts = [
        np.linspace(a, b, math.ceil((b - a) / size), endpoint=False).astype(int)
        for a, b in itertools.pairwise([0, *steps, len(at_s)])
    ]
    starts = np.concatenate(parts)
    counts = np.diff(starts, append=len(at_s))
    centres_s = np.add.reduceat(at_s, starts) / counts
    if is_one_sided:
        levels_s = np.minimum.reduceat(excess_s, starts)
        errors_s = noise_s / counts
    else:
        levels_s = np.add.reduceat(excess_s, starts) / counts
        errors_s = noise_s / np.sqrt(counts)
    is_step = np.isin(starts[1:], steps)
    levels_s, slopes = smoother.follow(centres_s, levels_s, errors_s, is_step, is_one_sided)
    levels_s = levels_s + origin_s + slope * centres_s
    slopes = slopes + slope

    covered = itertools.pairwise([0, *(int(kept[step - 1]) + 1 for step in steps), len(points)])
    knots = itertools.pairwise(np.cumsum([0, *map(len, parts)]))
    courses = [
        DriftCurve(
            points[start:stop],
            int(kept[starts[a]]) - start,
            centres_s[a:b] / period_s,
            levels_s[a:b],
            (slopes[a] * period_s, slopes[b - 1] * period_s),
            is_one_sided,
        )
        for (start, stop), (a, b) in zip(covered, knots, strict=True)
    ]
    return courses, float(np.median(slopes))
