"""The rules that tell a change of the network path from a change of a peer's clock.

A clock moves the upper and the lower bound together, and leaves the round trip alone. A queue or a
new route does not. `RouteGate` looks for sudden changes of the second kind, `CreepDetector` for
slow ones, and `SlewDetector` for the first kind. All run between the Kalman filter's prediction and
its update.

Beside each rule is a scenario of `tests/sync/peer/test_clock_scenarios.py` that needs it.
"""

import math
from dataclasses import dataclass

import numpy as np

from dyadlink.sync.peer.kalman import KalmanFilter
from dyadlink.sync.peer.path import CONGESTION_RATIO, PathDirection

# A measurement that is this many standard deviations from its prediction is an outlier.
GATE_SIGMAS = 3.5
# A direction with outliers in this many groups in a row has changed its delay permanently.
ROUTE_CHANGE_GROUPS = 3
# Its delay then gets a standard deviation of this many innovations, so the old one has no weight.
RESET_INNOVATIONS = 10
# A change of delay is in both directions if the lesser is at least this fraction of the greater.
SHARED_FRACTION = 0.4
# The most that a sudden change of rate moves a clock in one group.
MAX_SLEW_S = 0.001

# The trend is a running mean of the clock's z-scores, each clipped at GATE_SIGMAS. This weight
# makes it a mean of about ten groups, with a standard deviation of 1/3 if nothing has changed.
TREND_WEIGHT = 0.2
TREND_LIMIT = 1.5
# One z-score of this size is enough by itself.
STEP_SIGMAS = 8.0
# The quieter direction must show at least this fraction of a change of the clock.
MIN_QUIETER_FRACTION = 0.5
# A change of rate is never inferred from a shorter time than this.
MIN_SLEW_DURATION_S = 1.0

# The round trip creeps if its trend passes this. It is below TREND_LIMIT, so that a queue is known
# for one before half of it has passed for a slew.
CREEP_LIMIT = 1.0
# One group this far off is no creep. It takes a few outliers in a row to get there.
CREEP_MAX_SIGMAS = 8.0
# The delay that creeps is then left free for this many groups.
CREEP_GROUPS = 25


@dataclass(slots=True)
class _DirectionCounts:
    """The gate's counts for one direction."""

    direction: PathDirection
    n_outliers: int = 0  # groups in a row
    n_steady: int = 0  # groups with the usual round trip, since its delay was last reset


class RouteGate:
    """Keeps queueing out of the filter, and resets a delay that has changed permanently."""

    def __init__(self, kalman: KalmanFilter, out: PathDirection, back: PathDirection) -> None:
        self._kalman = kalman
        self._routes = (_DirectionCounts(out), _DirectionCounts(back))

    def check(self, is_detour: bool) -> None:
        """Checks the latest group. `is_detour` says that a shorter route has been seen before."""
        out_s, back_s = (
            self._kalman.innovation(route.direction.row, route.direction.measured_s)
            for route in self._routes
        )
        if self._is_path_unchanged(out_s, back_s, is_detour):
            for route in self._routes:
                route.n_outliers = 0
                route.n_steady += 1
            return
        # Load on a computer slows both directions, which no clock does. If only one of them were
        # reset, the other would pass for a change of the clock.
        # Scenario: "computers that are busy half the time".
        is_shared = back_s != 0 and SHARED_FRACTION < out_s / back_s < 1 / SHARED_FRACTION
        self._count_outliers((out_s, back_s), is_shared)
        self._reset_changed_delays((out_s, back_s), is_shared)

    @property
    def inliers(self) -> list[PathDirection]:
        """The directions whose latest measurement the filter may use."""
        return [route.direction for route in self._routes if not route.n_outliers]

    @property
    def steady_inliers(self) -> list[PathDirection]:
        """The inliers whose delay has been confirmed since it was last reset."""
        return [
            route.direction for route in self._routes if route.n_steady and not route.n_outliers
        ]

    @property
    def n_steady(self) -> int:
        """For how many groups the present route has had its usual round trip."""
        out, back = self._routes
        return min(out.n_steady, back.n_steady)

    def _is_path_unchanged(self, out_s: float, back_s: float, is_detour: bool) -> bool:
        """Tests the round trip, which is the sum of the two innovations."""
        out = self._routes[0].direction
        back = self._routes[1].direction
        predicted_variance = self._kalman.variance(out.row + back.row)
        gate_s = GATE_SIGMAS * math.sqrt(
            predicted_variance + out.usual_noise_s**2 + back.usual_noise_s**2
        )
        # How far one direction is later and the other earlier, as if the clock had moved.
        shift_s = max(0.0, min(max(out_s, back_s), -min(out_s, back_s)))
        # On a detour, delay that moves from one direction to the other is likelier than a step.
        # Scenario: "a new route every five minutes".
        if is_detour and shift_s > MAX_SLEW_S + gate_s:
            return False
        # The two quickest probes are seconds apart, so a new rate seems to change the round trip.
        # Scenario: "a time service in one building".
        allowance_s = min(2 * shift_s, MAX_SLEW_S)
        # Any other change of the round trip is the path's, and must not reach the filter.
        # Scenario: "a route 10 ms longer one way".
        return abs(out_s + back_s) <= gate_s + allowance_s

    def _count_outliers(self, innovations_s: tuple[float, float], is_shared: bool) -> None:
        z_scores = []
        for route, innovation_s in zip(self._routes, innovations_s, strict=True):
            direction = route.direction
            variance = self._kalman.variance(direction.row) + direction.usual_noise_s**2
            z_scores.append(abs(innovation_s) / math.sqrt(variance))
        # The round trip has changed, so at least the direction that is further off is an outlier.
        limit = min(GATE_SIGMAS, max(z_scores))
        for route, z_score in zip(self._routes, z_scores, strict=True):
            if is_shared or z_score >= limit:
                route.n_outliers += 1
            else:
                route.n_outliers = 0

    def _reset_changed_delays(self, innovations_s: tuple[float, float], is_shared: bool) -> None:
        has_changed = list(map(_has_changed, self._routes, innovations_s))
        resets_both = is_shared and any(has_changed)
        for route, innovation_s, is_changed in zip(
            self._routes, innovations_s, has_changed, strict=True
        ):
            if not (is_changed or (resets_both and route.n_outliers > 1)):
                continue
            # The filter learns the new delay afresh, so that the phase does not take it up.
            # Scenario: "a route 10 ms longer one way".
            self._kalman.disturb(route.direction.index, RESET_INNOVATIONS * innovation_s)
            route.n_outliers = 0
            route.n_steady = 0
            if is_shared:  # load has a noise of its own, which only the last groups have shown
                route.direction.forget_noise(keep_groups=ROUTE_CHANGE_GROUPS)


def _has_changed(route: _DirectionCounts, innovation_s: float) -> bool:
    """Returns whether a direction's outliers show a permanent change of its delay."""
    # A probe can be slow by chance but not quick, so a new route yields to a quicker one at once.
    # Scenario: "computers that are busy half the time".
    if innovation_s <= 0 and route.n_steady <= ROUTE_CHANGE_GROUPS:
        return route.n_outliers > 0
    return route.n_outliers >= ROUTE_CHANGE_GROUPS


class CreepDetector:
    """Frees the delay of a direction whose queue fills or drains too slowly to make outliers.

    The filter would share such a change between the delay and the clock, and learn a wrong rate.
    Scenario: "a queue that fills slowly".
    """

    def __init__(self, kalman: KalmanFilter, out: PathDirection, back: PathDirection) -> None:
        self._kalman = kalman
        self._directions = (out, back)
        # (2,) For each direction: the running mean of its innovations, in standard deviations of
        # the round trip, and for how many more groups it is free.
        self._trends = np.zeros(2)
        self._n_free = np.zeros(2, int)

    def check(self) -> None:
        """Checks the latest group."""
        out, back = self._directions
        round_trip_variance = self._kalman.variance(out.row + back.row)
        error_s = math.sqrt(round_trip_variance + out.noise_s**2 + back.noise_s**2)
        innovations_s = [self._kalman.innovation(one.row, one.measured_s) for one in (out, back)]
        z_scores = np.array(innovations_s) / error_s
        # A sudden change has its own rules, and a far quieter direction keeps the clock by itself.
        # Scenarios: "downloads all day", "half an hour congested outwards".
        quieter_s, noisier_s = sorted([out.noise_s, back.noise_s])
        if np.abs(z_scores).max() > CREEP_MAX_SIGMAS or noisier_s > CONGESTION_RATIO * quieter_s:
            self._trends[:] = 0
            self._n_free[:] = 0
            return
        self._trends += TREND_WEIGHT * (z_scores - self._trends)
        sizes = np.abs(self._trends)
        # A clock would move the other direction as far, and so would load on a computer.
        is_one_way = sizes.min() < SHARED_FRACTION * sizes.max()
        if is_one_way and abs(self._trends.sum()) > CREEP_LIMIT:
            self._n_free[sizes.argmax()] = CREEP_GROUPS
        for which in np.flatnonzero(self._n_free):
            direction = self._directions[which]
            self._kalman.disturb(direction.index, direction.noise_s)
            self._n_free[which] -= 1


@dataclass(frozen=True)
class ClockSlew:
    """How far the clock has left its prediction, and the change of rate that would explain it."""

    offset_s: float
    rate: float


class SlewDetector:
    """Detects a clock that keeps missing its prediction, as when a time service slews or steps it.

    It is an EWMA control chart of the innovations that the two directions have in common.
    Scenario: "a time service that slews".
    """

    def __init__(self, kalman: KalmanFilter) -> None:
        self._kalman = kalman
        self._trend = 0.0
        self._n_missed = 0  # groups in a row that missed to the side of the trend

    def check(self, directions: list[PathDirection], elapsed_s: float) -> ClockSlew | None:
        """Checks one or both directions of a group that came `elapsed_s` after the last."""
        miss_s, z_score = self._common_innovation(directions)
        if z_score * self._trend > 0 and abs(z_score) > 1:
            self._n_missed += 1
        else:
            self._n_missed = 1
        clipped = max(-GATE_SIGMAS, min(GATE_SIGMAS, z_score))
        self._trend += TREND_WEIGHT * (clipped - self._trend)
        if abs(self._trend) <= TREND_LIMIT and abs(z_score) <= STEP_SIGMAS:
            return None
        self._trend = 0.0
        duration_s = max(self._n_missed * elapsed_s, MIN_SLEW_DURATION_S)
        return ClockSlew(abs(miss_s), abs(miss_s) / duration_s)

    def _common_innovation(self, directions: list[PathDirection]) -> tuple[float, float]:
        """Returns the inverse-variance weighted mean of the phase's innovation, and its z-score."""
        precisions = [1 / direction.noise_s**2 for direction in directions]
        total = sum(precisions)
        misses_s = []
        weighted_sum = 0.0
        row = np.zeros_like(directions[0].row)
        for direction, precision in zip(directions, precisions, strict=True):
            miss_s = direction.sign * self._kalman.innovation(direction.row, direction.measured_s)
            misses_s.append(miss_s)
            weighted_sum += precision * miss_s
            row += direction.row * (direction.sign * precision / total)
        mean_s = weighted_sum / total
        # A clock moves both directions. If the quieter has not moved, a queue is filling.
        # Scenario: "a queue that fills slowly", whose error is typically twice as large without it.
        quieter_s = misses_s[precisions.index(max(precisions))]
        if mean_s == 0 or quieter_s / mean_s < MIN_QUIETER_FRACTION:
            return mean_s, 0.0
        return mean_s, mean_s / math.sqrt(self._kalman.variance(row) + 1 / total)
