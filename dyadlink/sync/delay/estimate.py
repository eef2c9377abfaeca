"""An amplifier's delay by each method, which method to use, and how well they agree.

A delay is positive when the amplifier's timestamps are later than what its samples show. The
structs here are written to `export.json`, so their fields are part of that format.
"""

import itertools
import math
from typing import Literal, TypeAlias

import numpy as np
from msgspec import Struct

from dyadlink.signals import Floats
from dyadlink.text import quote

Method: TypeAlias = Literal["timecode", "audio copy", "setting"]
# The most trusted first. The audio copy also includes any error of the audio's timestamps.
METHODS: tuple[Method, ...] = ("timecode", "audio copy", "setting")

# An error bound is this many standard errors, plus what does not average out.
SIGMAS = 3.0
# How far from where it is expected a signal is looked for.
MAX_SEARCH_S = 1.0
# Methods that differ by less than this, beyond their bounds, agree.
AGREEMENT_S = 0.0005
# An audio copy with a wider bound than this can confirm a known delay, but not improve on it.
PRECISE_BOUND_S = 0.001
# The user is warned if a delay that is used has a wider bound than this.
WARN_BOUND_S = 0.002
# A delay that leaves its line by less than this, beyond chance, is steady.
MAX_STEADY_RESIDUAL_S = 0.00025
# Among thousands of points, some are beyond their bound by chance, but none by this factor.
CHANCE_FACTOR = 1.5
# Any two points lie on a line, and nothing would show that it is a wrong one.
MIN_POINTS_FOR_DRIFT = 3


class DelayPoint(Struct, frozen=True):
    """The delay around one moment. `shared_s` is the part of the bound that averaging leaves."""

    at_s: float
    delay_s: float
    bound_s: float
    shared_s: float = 0.0


class Measurement(Struct, frozen=True):
    """One method's linear fit to its points: `delay_s` at the local time `at_s`, and its slope.

    `wander_s` is how far the points leave that line beyond chance.
    """

    method: Method
    delay_s: float
    bound_s: float | None = None
    at_s: float | None = None
    drift_ppm: float | None = None
    drift_bound_ppm: float | None = None
    wander_s: float = 0.0
    points: list[DelayPoint] = []

    @property
    def drifts(self) -> bool:
        """Whether the slope is significant."""
        return abs(self.drift_ppm or 0) > (self.drift_bound_ppm or 0)

    @property
    def is_linear(self) -> bool:
        """Whether the line describes the points."""
        return self.wander_s <= MAX_STEADY_RESIDUAL_S

    def delay_at(self, local_s: Floats) -> Floats:
        """Returns the delay by the simplest model that fits: constant, linear, or interpolated."""
        if not self.is_linear:
            times_s, delays_s = np.array([(p.at_s, p.delay_s) for p in self.points]).T
            interpolated_s: Floats = np.interp(local_s, times_s, delays_s)
            return interpolated_s
        slope = (self.drift_ppm or 0) / 1e6 if self.drifts else 0.0
        return self.delay_s + slope * (local_s - (self.at_s or 0))

    def __str__(self) -> str:
        bound = "" if self.bound_s is None else f" ± {self.bound_s * 1000:.2f}"
        drift = f", drifting by {self.drift_ppm:+.2f} ppm," if self.drifts else ""
        return f"{self.delay_s * 1000:.2f}{bound} ms{drift} by the {self.method}"


class AmplifierDelay(Struct, frozen=True):
    """All that is known of one amplifier's delay. The first of the `measurements` is used.

    Every delay here is the whole delay: it includes `applied_s`, which has already been subtracted
    from the timestamps. `problems` are sentences for the user, on methods that failed or disagree.
    """

    site: str
    amplifier: str
    applied_s: float
    measurements: list[Measurement]
    used: Method | None
    disagreement_s: float | None
    agree: bool
    summary: str
    problems: list[str]

    @property
    def delay_s(self) -> float:
        return self.measurements[0].delay_s if self.measurements else self.applied_s

    def correction_s(self, local_s: Floats) -> Floats:
        """Returns what is left to subtract from the amplifier's timestamps at these local times."""
        if not self.measurements:
            return np.zeros_like(local_s)
        return self.measurements[0].delay_at(local_s) - self.applied_s


def fit(method: Method, points: list[DelayPoint], applied_s: float = 0.0) -> Measurement:
    """Fits a line to one or more points by inverse-variance weighted least squares.

    The points were measured on timestamps from which `applied_s` had been subtracted.
    """
    points = [DelayPoint(p.at_s, p.delay_s + applied_s, p.bound_s, p.shared_s) for p in points]
    points.sort(key=lambda point: point.at_s)
    times_s, delays_s, bounds_s, shared_s = np.array(
        [(p.at_s, p.delay_s, p.bound_s, p.shared_s) for p in points]
    ).T
    weights = (SIGMAS / (bounds_s - shared_s)) ** 2
    at_s = float(np.average(times_s, weights=weights))
    delay_s = float(np.average(delays_s, weights=weights))
    since_s = times_s - at_s
    deviations_s = delays_s - delay_s

    sum_xx = float(weights @ since_s**2)
    has_slope = len(points) >= MIN_POINTS_FOR_DRIFT and sum_xx > 0
    slope = float(weights @ (since_s * deviations_s)) / sum_xx if has_slope else 0.0
    residuals_s = deviations_s - slope * since_s
    n_parameters = 2 if has_slope else 1
    n_degrees = max(1, len(points) - n_parameters)
    # About 1 if the points scatter as their bounds say.
    scatter = math.sqrt(float(weights @ residuals_s**2) / n_degrees)

    drift_ppm = None
    drift_bound_ppm = None
    if has_slope:
        # Few points can lie close to a slope by chance. This is near Student's t, but less extreme.
        slope_bound = SIGMAS * max(1.0, scatter * (1 + 3 / n_degrees)) / math.sqrt(sum_xx)
        drift_ppm = slope * 1e6
        drift_bound_ppm = slope_bound * 1e6
        if abs(slope) <= slope_bound:  # the delay will be taken as constant
            residuals_s = deviations_s
    random_bound_s = SIGMAS * max(1.0, scatter) / math.sqrt(weights.sum())
    return Measurement(
        method,
        delay_s,
        bound_s=random_bound_s + float(np.average(shared_s, weights=weights)),
        at_s=at_s,
        drift_ppm=drift_ppm,
        drift_bound_ppm=drift_bound_ppm,
        wander_s=max(0.0, float((np.abs(residuals_s) - CHANCE_FACTOR * bounds_s).max())),
        points=points,
    )


def difference_s(one: Measurement, other: Measurement) -> tuple[float, bool]:
    """Returns how far apart two methods are where the second was measured, and if they agree."""
    points = other.points or one.points
    times_s = np.array([point.at_s for point in points] or [0.0])
    apart_s = float(np.abs(one.delay_at(times_s) - other.delay_at(times_s)).mean())
    allowed_s = (one.bound_s or 0) + (other.bound_s or 0) + AGREEMENT_S
    return apart_s, apart_s <= allowed_s


def compare(
    site: str, amplifier: str, applied_s: float, found: list[Measurement], failures: list[str]
) -> AmplifierDelay:
    """Chooses among the methods that have a result. `failures` say why the others have none."""
    ranked = _rank(found)
    name = f"amplifier {quote(amplifier)} at {site}"
    differences_s = []
    disagreements = []
    for one, other in itertools.combinations(ranked, 2):
        apart_s, agrees = difference_s(one, other)
        differences_s.append(apart_s)
        if not agrees:
            disagreements.append(
                f"The delay of {name} is {one} but {other}; the {ranked[0].method} is used. "
                + _remedy(ranked[0], other)
            )
    disagreement_s = max(differences_s, default=None)
    agree = not disagreements
    return AmplifierDelay(
        site,
        amplifier,
        applied_s,
        ranked,
        used=ranked[0].method if ranked else None,
        disagreement_s=disagreement_s,
        agree=agree,
        summary=_summary(name, ranked, disagreement_s, agree),
        problems=failures + disagreements + _quality_problems(name, ranked),
    )


def _rank(found: list[Measurement]) -> list[Measurement]:
    """Returns the measurements with the one to use first."""
    ranked = sorted(found, key=lambda measurement: METHODS.index(measurement.method))
    if [measurement.method for measurement in ranked] != ["audio copy", "setting"]:
        return ranked
    copy, setting = ranked
    is_imprecise = (copy.bound_s or 0) > PRECISE_BOUND_S
    is_constant = copy.is_linear and not copy.drifts
    _, agrees = difference_s(copy, setting)
    return [setting, copy] if is_imprecise and is_constant and agrees else ranked


def _quality_problems(name: str, ranked: list[Measurement]) -> list[str]:
    problems = []
    for measurement in ranked:
        if not measurement.is_linear:
            delays_ms = [point.delay_s * 1000 for point in measurement.points]
            problems.append(
                f"The delay of {name} is not steady: by the {measurement.method} it goes from "
                f"{min(delays_ms):.2f} to {max(delays_ms):.2f} ms, and is known only where it was "
                "measured. Check how the acquisition software timestamps the samples."
            )
    if ranked and (ranked[0].bound_s or 0) > WARN_BOUND_S:
        problems.append(
            f"The delay of {name} is known only roughly: {ranked[0]}. Use a timecode, a cleaner "
            "audio loop-back channel or a higher sampling rate."
        )
    return problems


def _summary(
    name: str, ranked: list[Measurement], disagreement_s: float | None, agree: bool
) -> str:
    if not ranked:
        return f"The delay of {name} is not known, and taken as 0."
    if disagreement_s is None:
        return f"The delay of {name} is {ranked[0]}."
    others = " and ".join(map(str, ranked[1:]))
    verdict = "agree within" if agree else "disagree by"
    return (
        f"The delay of {name} is {ranked[0]}, which is used, and {others}: they {verdict} "
        f"{disagreement_s * 1000:.2f} ms."
    )


def _remedy(used: Measurement, other: Measurement) -> str:
    if other.method == "setting":
        return f"Set its delay_ms = {used.delay_s * 1000:.2f}."
    return "Check the audio interface's latency, and whether the trigger input skips its filters."
