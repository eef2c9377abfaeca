"""Estimates a peer's clock offset and rate from groups of probes, with a gated Kalman filter.

`path.py` has the state and the measurement model, and `gating.py` the rules for outliers.
"""

import math
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.peer.gating import (
    GATE_SIGMAS,
    MAX_SLEW_S,
    CreepDetector,
    RouteGate,
    SlewDetector,
)
from dyadlink.sync.peer.kalman import KalmanFilter
from dyadlink.sync.peer.path import BACK, MIN_NOISE_S, N_STATES, OUT, PHASE, RATE, PathDirection

# Crystals are specified to about this. As a prior, it keeps the first probes from inventing a rate.
TYPICAL_RATE = 100e-6
# The variance that the rate gains in a second: 0.3 ppm in 100 s, as in a room that warms up.
RATE_PROCESS_NOISE = 1e-15
# The standard deviation of a phase or a delay that is as good as unknown. It is far more than the
# noise of a measurement, and than the error of a clock that was set from ours.
UNKNOWN_S = 0.01
# The slew detector needs a rate, and the filter has one after this many groups.
MIN_GROUPS_FOR_RATE = 2
# A route must have lasted this many groups before its midpoint is trusted.
SETTLED_GROUPS = 8
# The load on a computer alone changes a round trip by this much.
SAME_ROUTE_S = 0.0001


class FilterStep(NamedTuple):
    """The filter before and after the update for one group, which the offline smoother needs."""

    time_s: float
    predicted_state: Floats  # (4,)
    predicted_covariance: Floats  # (4, 4)
    state: Floats
    covariance: Floats
    # The standard deviation of the least round trip, without congestion.
    noise_s: float
    # Whether the route has lasted for SETTLED_GROUPS.
    is_settled: bool


class OffsetKalmanFilter:
    """The peer's clock less ours: `offset_s` at our time `time_s`, changing at `rate`.

    The shortest route seen so far is taken to be symmetric. On any longer one, the offset is
    carried on from there by the changes of the phase. `rate_error` is a standard deviation.
    """

    def __init__(self, rate: float = 0.0) -> None:
        self._kalman = KalmanFilter(
            np.array([0, rate, 0, 0], float), np.diag([MIN_NOISE_S**2, TYPICAL_RATE**2, 0, 0])
        )
        self._out = PathDirection(OUT)
        self._back = PathDirection(BACK)
        self._gate = RouteGate(self._kalman, self._out, self._back)
        self._creep_detector = CreepDetector(self._kalman, self._out, self._back)
        self._slew_detector = SlewDetector(self._kalman)
        self._n_groups = 0
        self._has_jumped = False
        # The standard deviation of a change of rate that the next prediction must allow for.
        self._rate_change = 0.0
        self._shortest_round_trip_s = math.inf
        self._midpoint_s = 0.0  # of the shortest route, less the phase
        self._is_detour = False
        self.time_s = 0.0
        self.offset_s = 0.0
        self.rate = rate
        self.rate_error = TYPICAL_RATE

    @property
    def has_offset(self) -> bool:
        return self._n_groups > 0 and not self._has_jumped

    def handle_jump(self) -> None:
        """Notes that one of the clocks has jumped, by any amount, since the last group."""
        self._has_jumped = True

    def handle_clock_set(self) -> None:
        """Notes that the offset may have stepped a little, which says nothing about the rate."""
        self._kalman.disturb(PHASE, UNKNOWN_S)

    def add(self, times_s: Floats, lower_s: Floats, upper_s: Floats) -> FilterStep:
        """Adds a group of probes: our times, and their bounds on the offset, each (probes,)."""
        kalman = self._kalman
        at_s = float(times_s[0] + times_s[-1]) / 2
        self._out.measure(times_s, upper_s, at_s, self.rate)
        self._back.measure(times_s, lower_s, at_s, self.rate)
        if not self._n_groups:
            self._initialise(at_s)
        elapsed_s = at_s - self.time_s

        self._predict(elapsed_s)
        if self._has_jumped:
            self._restart_phase()
        self._gate.check(self._is_detour)
        self._creep_detector.check()
        self._allow_for_slew(elapsed_s)
        predicted_state = kalman.state
        predicted_covariance = kalman.covariance
        for direction in self._gate.inliers:
            kalman.update(direction.row, direction.measured_s, direction.noise_s**2)

        self._n_groups += 1
        self._has_jumped = False
        self.time_s = at_s
        step = FilterStep(
            at_s,
            predicted_state,
            predicted_covariance,
            kalman.state,
            kalman.covariance,
            noise_s=math.hypot(self._out.quiet_noise_s, self._back.quiet_noise_s),
            is_settled=self._gate.n_steady >= SETTLED_GROUPS,
        )
        self._update_estimate(step)
        return step

    def _initialise(self, at_s: float) -> None:
        """Splits the first round trip evenly between the two directions."""
        one_way_s = (self._out.measured_s + self._back.measured_s) / 2
        self._kalman.disturb(PHASE, 0.0, mean=self._out.measured_s - one_way_s)
        for index in (OUT, BACK):
            self._kalman.disturb(index, abs(one_way_s) + UNKNOWN_S, mean=one_way_s)
        self.time_s = at_s

    def _predict(self, elapsed_s: float) -> None:
        """The phase integrates the rate. The rate and the two delays are random walks."""
        if self._rate_change:
            self._kalman.disturb(RATE, self._rate_change)
            self._rate_change = 0.0
        dynamics = np.zeros((N_STATES, N_STATES))
        dynamics[PHASE, RATE] = elapsed_s
        noise = np.zeros((N_STATES, N_STATES))
        noise[PHASE, PHASE] = RATE_PROCESS_NOISE * abs(elapsed_s) ** 3 / 3
        noise[PHASE, RATE] = RATE_PROCESS_NOISE * elapsed_s**2 / 2
        noise[RATE, PHASE] = noise[PHASE, RATE]
        noise[RATE, RATE] = RATE_PROCESS_NOISE * abs(elapsed_s)
        noise[OUT, OUT] = self._out.process_noise_s(self._back) ** 2
        noise[BACK, BACK] = self._back.process_noise_s(self._out) ** 2
        self._kalman.predict(dynamics, noise)

    def _restart_phase(self) -> None:
        """Moves the phase to the latest group. A change of the round trip adds to its error."""
        out_s = self._kalman.innovation(self._out.row, self._out.measured_s)
        back_s = self._kalman.innovation(self._back.row, self._back.measured_s)
        self._kalman.disturb(PHASE, abs(out_s + back_s) + UNKNOWN_S, mean=(out_s - back_s) / 2)

    def _allow_for_slew(self, elapsed_s: float) -> None:
        directions = self._gate.steady_inliers
        if not directions or self._n_groups < MIN_GROUPS_FOR_RATE:
            return
        slew = self._slew_detector.check(directions, elapsed_s)
        if slew is not None:
            self._kalman.disturb(PHASE, slew.offset_s)
            # It may have been a step, so it is left to the next group to show a new rate.
            self._rate_change = min(TYPICAL_RATE, slew.rate)

    def _update_estimate(self, step: FilterStep) -> None:
        """Turns the phase into an offset, by the midpoint of the shortest route."""
        phase_s, rate, out_s, back_s = step.state.tolist()
        round_trip_s = out_s + back_s
        longer_by_s = round_trip_s - self._shortest_round_trip_s
        self._is_detour = longer_by_s > MAX_SLEW_S
        if step.is_settled:
            is_shortest = longer_by_s < step.noise_s + SAME_ROUTE_S
            # With a margin, so that a few lucky groups do not count as the shortest route for ever.
            with_margin_s = round_trip_s + step.noise_s / 2
            self._shortest_round_trip_s = min(self._shortest_round_trip_s, with_margin_s)
        else:
            is_shortest = longer_by_s < -GATE_SIGMAS * step.noise_s
        if is_shortest:
            self._midpoint_s = (out_s - back_s) / 2
        self.offset_s = phase_s + self._midpoint_s
        self.rate = rate
        self.rate_error = math.sqrt(max(0.0, step.covariance[RATE, RATE]) + self._rate_change**2)
