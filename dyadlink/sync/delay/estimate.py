"""An amplifier's delay by each method, which of them to use, and how well they agree.

A delay is positive when the amplifier's stamps are later than what they show.
"""

import itertools
import math
from typing import Literal, TypeAlias

import numpy as np
from msgspec import Struct

from dyadlink.signals import Floats
from dyadlink.text import quote

Method: TypeAlias = Literal["timecode", "audio copy", "setting"]
# The most trusted first. The audio copy also takes in whatever is wrong with the sound's stamps.
METHODS: tuple[Method, ...] = ("timecode", "audio copy", "setting")

# A bound is this many standard errors, plus what does not average out.
SIGMAS = 3.0
# How far from where it is expected a signal is looked for.
MAX_SEARCH_S = 1.0
# Methods that differ by less than this, beyond their bounds, agree.
AGREEMENT_S = 0.0005
# An audio copy with a wider bound than this can confirm a known delay, but not improve on it.
VAGUE_S = 0.001
# The user is warned if a delay that is used has a wider bound than this.
TOO_VAGUE_S = 0.002
# A delay that leaves its line by less than this, beyond chance, is steady.
MAX_WANDER_S = 0.00025
# Among thousands of points, some are beyond their bound by chance; none by this factor.
CHANCE = 1.5


class DelayPoint(Struct, frozen=True):
    """The delay around one moment. `shared_s` is the part of the bound that repeating leaves."""

    at_s: float
    delay_s: float
    bound_s: float
    shared_s: float = 0.0


class Measurement(Struct, frozen=True):
    """One method's line through its points: `delay_s` at the local time `at_s`, and its slope.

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
        return abs(self.drift_ppm or 0) > (self.drift_bound_ppm or 0)

    def delay_at(self, local_s: Floats) -> Floats:
        """The simplest course that the points bear out: level, sloping, or through each of them."""
        if self.wander_s > MAX_WANDER_S:
            times_s, delays_s = np.array([(p.at_s, p.delay_s) for p in self.points]).T
            followed_s: Floats = np.interp(local_s, times_s, delays_s)
            return followed_s
        slope = (self.drift_ppm or 0) / 1e6 if self.drifts else 0.0
        return self.delay_s + slope * (local_s - (self.at_s or 0))

    def __str__(self) -> str:
        bound = "" if self.bound_s is None else f" ± {self.bound_s * 1000:.2f}"
        drift = f", drifting by {self.drift_ppm:+.2f} ppm," if self.drifts else ""
        return f"{self.delay_s * 1000:.2f}{bound} ms{drift} by the {self.method}"


class AmplifierDelay(Struct, frozen=True):
    """Every delay here is the whole of it: `applied_s`, which is off the stamps already, is in it.

    `problems` are sentences for the user, on methods that failed or disagree.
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
        """What is left to take off the amplifier's stamps at these local times."""
        if not self.measurements:
            return np.zeros_like(local_s)
        return self.measurements[0].delay_at(local_s) - self.applied_s


def fit(method: Method, points: list[DelayPoint], applied_s: float = 0.0) -> Measurement:
    """The line through one or more points, measured on stamps that had `applied_s` taken off."""
    points = [DelayPoint(p.at_s, p.delay_s + applied_s, p.bound_s, p.shared_s) for p in points]
    points.sort(key=lambda point: point.at_s)
    times_s, delays_s, bounds_s, shared_s = np.array(
        [(p.at_s, p.delay_s, p.bound_s, p.shared_s) for p in points]
    ).T
    weights = (SIGMAS / (bounds_s - shared_s)) ** 2
    at_s = float(np.average(times_s, weights=weights))
    delay_s = float(np.average(delays_s, weights=weights))
    since_s = times_s - at_s
    # Any two points lie on a line, and nothing would show that it is a wrong one.
    leverage = float(weights @ since_s**2) if len(points) > 2 else 0.0
    slope = float(weights @ (since_s * (delays_s - delay_s))) / leverage if leverage else 0.0
    residuals_s = delays_s - delay_s - slope * since_s
    freedom = max(1, len(points) - (2 if leverage else 1))
    scatter = math.sqrt(float(weights @ residuals_s**2) / freedom)
    # Few points can lie close to a slope by chance. This is near Student's t, short of its extreme.
    slope_bound = SIGMAS * max(1.0, scatter * (1 + 3 / freedom)) / math.sqrt(leverage or 1)
    if abs(slope) <= slope_bound:
        residuals_s = delays_s - delay_s
    bound_s = SIGMAS * max(1.0, scatter) / math.sqrt(weights.sum())
    return Measurement(
        method,
        delay_s,
        bound_s=bound_s + float(np.average(shared_s, weights=weights)),
        at_s=at_s,
        drift_ppm=slope * 1e6 if leverage else None,
        drift_bound_ppm=slope_bound * 1e6 if leverage else None,
        wander_s=max(0.0, float((np.abs(residuals_s) - CHANCE * bounds_s).max())),
        points=points,
    )


def difference_s(one: Measurement, other: Measurement) -> tuple[float, bool]:
    """How far apart two methods are, where the second was measured, and whether they agree."""
    where = other.points or one.points
    times_s = np.array([point.at_s for point in where] or [0.0])
    apart_s = float(np.abs(one.delay_at(times_s) - other.delay_at(times_s)).mean())
    return apart_s, apart_s <= (one.bound_s or 0) + (other.bound_s or 0) + AGREEMENT_S


def compare(
    site: str, amplifier: str, applied_s: float, found: list[Measurement], failures: list[str]
) -> AmplifierDelay:
    """Chooses among the methods that gave an answer. `failures` say why the others did not."""
    found = sorted(found, key=lambda measurement: METHODS.index(measurement.method))
    if [m.method for m in found] == ["audio copy", "setting"]:
        copy, stated = found
        is_steady = not copy.drifts and copy.wander_s <= MAX_WANDER_S
        if (copy.bound_s or 0) > VAGUE_S and is_steady and difference_s(copy, stated)[1]:
            found.reverse()
    name = f"amplifier {quote(amplifier)} at {site}"
    pairs = [(*pair, *difference_s(*pair)) for pair in itertools.combinations(found, 2)]
    problems = [
        f"The delay of {name} is {one} but {other}; the {found[0].method} is used. "
        + _remedy(found[0], other)
        for one, other, _, agrees in pairs
        if not agrees
    ]
    agree = not problems
    apart_s = max((apart_s for _, _, apart_s, _ in pairs), default=None)
    problems += [
        f"The delay of {name} is not steady: by the {m.method} it goes from "
        f"{min(p.delay_s for p in m.points) * 1000:.2f} to "
        f"{max(p.delay_s for p in m.points) * 1000:.2f} ms, and is known only where it was "
        "measured. Check how its program stamps the samples."
        for m in found
        if m.wander_s > MAX_WANDER_S
    ]
    if found and (found[0].bound_s or 0) > TOO_VAGUE_S:
        problems.append(
            f"The delay of {name} is known only roughly: {found[0]}. Use a timecode, a cleaner "
            "copy or a higher sampling rate."
        )
    summary = f"The delay of {name} is {found[0] if found else 'not known, and taken as 0'}"
    if apart_s is not None:
        others = " and ".join(map(str, found[1:]))
        verdict = "agree within" if agree else "disagree by"
        summary += f", which is used, and {others}: they {verdict} {apart_s * 1000:.2f} ms"
    used = found[0].method if found else None
    return AmplifierDelay(
        site, amplifier, applied_s, found, used, apart_s, agree, f"{summary}.", failures + problems
    )


def _remedy(used: Measurement, other: Measurement) -> str:
    if other.method == "setting":
        return f"Set its delay_ms = {used.delay_s * 1000:.2f}."
    return "Check the sound card's latency, and whether the trigger input skips its filters."
