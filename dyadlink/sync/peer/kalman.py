"""Tells a change in a peer's clock from a change in the path to it.

No trip takes less than no time, so every probe gives a ceiling and a floor to the offset. A Kalman
filter follows the lowest ceiling and the highest floor of each group of probes. A clock moves the
two together and leaves the round trip alone; a queue or a new route does not.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats

# The state. The ceiling lies OUT above PHASE and the floor BACK below it. Only changes of PHASE
# mean anything: which part of the round trip is which cannot be measured.
PHASE, RATE, OUT, BACK = range(4)

# Crystals are specified to about this. It keeps a second of probes from inventing a rate.
TYPICAL_RATE = 100e-6
# The variance that the rate gains in a second: 0.3 ppm in 100 s, as in a room that warms up.
WANDER = 1e-15
# No trip is trusted to better than a thread's wake-up time.
MIN_NOISE_S = 5e-6
# The gaps between this many of a group's quickest trips show how well the quickest is known.
SPACINGS = 8
# So does its scatter over this many groups. A median forgets congestion in half of them.
SCATTER_GROUPS = 25
# Standard deviations beyond which a trip is not the usual one.
GATE = 3.5
# A trip that is unusual in this many groups running has changed for good.
PATIENCE = 3
# A change is in both directions if the lesser is this share of the greater.
SHARED = 0.4
# The usual trip creeps, by this share of its noise in a group.
CREEP = 0.03
# With this many times its quiet noise a direction is congested, and has no usual trip to speak of.
# If that lasts, it becomes the quiet noise, at this factor a group.
CONGESTED = 3.0
QUIET_GROWTH = 1.01
# The most that a sudden change of rate moves a clock in one group.
SLEW_S = 0.001
# Far more than a clock that was set from ours is out by.
SLIP_S = 0.01
# A running mean of the clock's surprises, each clipped at GATE, has this weight and this limit.
# One surprise of SHOCK standard deviations is enough by itself.
TREND_WEIGHT = 0.2
TREND_LIMIT = 1.5
SHOCK = 8.0
# A route must have lasted this many groups before its middle is believed.
SETTLED_GROUPS = 8
# The load on a computer alone changes a round trip by this much.
SAME_ROUTE_S = 0.0001


class FilterStep(NamedTuple):
    """The filter before and after one group, which is what a fit in hindsight needs."""

    time_s: float
    expected: Floats
    expected_covariance: Floats
    state: Floats
    covariance: Floats
    noise_s: float
    is_settled: bool


class _Direction:
    """The quickest trip one way in the latest group, and how much that scatters."""

    def __init__(self, index: int, sign: float) -> None:
        self.index = index
        self._sign = sign
        self._changes_s: deque[float] = deque(maxlen=SCATTER_GROUPS)
        self._spacings_s: deque[float] = deque(maxlen=SCATTER_GROUPS)
        self._time_s = math.nan
        self._edge_s = math.nan
        self.quiet_s = math.inf
        self.row = np.zeros(4)
        self.row[[PHASE, index]] = sign, 1
        self.value_s = 0.0
        self.noise_s = 0.0
        self.usual_noise_s = 0.0
        self.unusual = 0
        self.steady = 0

    def measure(self, times_s: Floats, edges_s: Floats, at_s: float, rate: float) -> None:
        trips_s = self._sign * (edges_s - rate * (times_s - at_s))
        order = trips_s.argsort()
        time_s = float(times_s[order[0]])
        edge_s = float(edges_s[order[0]])
        if not math.isnan(self._time_s):
            self._changes_s.append(abs(edge_s - self._edge_s - rate * (time_s - self._time_s)))
        self._time_s = time_s
        self._edge_s = edge_s
        self.value_s, self.row[RATE] = self._sign * edge_s, self._sign * (time_s - at_s)
        gaps = min(SPACINGS, len(order) - 1)
        spacing_s = float(trips_s[order[gaps]] - trips_s[order[0]]) / max(1, gaps)
        self._spacings_s.append(spacing_s)
        count = len(self._changes_s) * 3 // 4
        self.usual_noise_s = max(
            MIN_NOISE_S,
            sorted(self._spacings_s)[len(self._spacings_s) // 2] * (1.1 + 1 / (1 + count)),
            # With exponential queueing the smaller three quarters average 0.54 standard deviations.
            sum(sorted(self._changes_s)[:count]) / (0.54 * count) if count > 4 else 0.0,
        )
        self.noise_s = spacing_s if spacing_s > 2.5 * self.usual_noise_s else self.usual_noise_s
        known_s = self.quiet_s * QUIET_GROWTH if count >= SETTLED_GROUPS else math.inf
        self.quiet_s = min(known_s, self.usual_noise_s)

    def forget_noise(self) -> None:
        """Load has a noise of its own, which only the last few groups have shown."""
        self._spacings_s = deque(list(self._spacings_s)[-PATIENCE:], SCATTER_GROUPS)

    @property
    def congestion_s(self) -> float:
        return max(0.0, self.noise_s - CONGESTED * self.quiet_s)

    def creep_s(self, other: "_Direction") -> float:
        """Beside a congested direction, this one carries the clock only if it is far quieter."""
        is_alike = CONGESTED * self.noise_s > other.noise_s
        return CREEP * self.noise_s + max(self.congestion_s, other.congestion_s * is_alike)


class OffsetKalmanFilter:
    """The offset is the middle of the shortest route seen, carried on from there by the clock."""

    def __init__(self, rate: float = 0.0) -> None:
        self._out = _Direction(OUT, 1)
        self._back = _Direction(BACK, -1)
        self._state = np.array([0, rate, 0, 0], float)
        self._covariance = np.diag([MIN_NOISE_S**2, TYPICAL_RATE**2, 0, 0])
        self._trend = 0.0
        self._middle_s = 0.0
        self._rate_doubt = 0.0
        self._shortest_s = math.inf
        self._has_jumped = False
        self._is_detour = False
        self._groups = 0
        self._run = 0
        self.time_s = 0.0
        self.offset_s = 0.0
        self.rate = rate
        self.rate_error = TYPICAL_RATE

    @property
    def has_offset(self) -> bool:
        return self._groups > 0 and not self._has_jumped

    def note_jump(self) -> None:
        """One of the clocks has jumped since the last group."""
        self._has_jumped = True

    def loosen(self) -> None:
        """The offset may have slipped since the last group, and that says nothing of the rate."""
        self._covariance = self._covariance.copy()
        self._covariance[PHASE, PHASE] += SLIP_S**2

    def add(self, times_s: Floats, floors_s: Floats, ceilings_s: Floats) -> FilterStep:
        at_s = float(times_s[0] + times_s[-1]) / 2
        out = self._out
        back = self._back
        out.measure(times_s, ceilings_s, at_s, self.rate)
        back.measure(times_s, floors_s, at_s, self.rate)
        if not self._groups:
            self._begin(at_s)
        elapsed_s = at_s - self.time_s
        self._advance(elapsed_s)
        if self._has_jumped:
            self._restart_phase()
        usual = self._judge_path()
        self._judge_clock(usual, elapsed_s)
        expected = self._state, self._covariance
        for direction in usual:
            self._learn(direction)
        self._groups += 1
        self.time_s = at_s
        self._has_jumped = False
        noise_s = math.hypot(out.quiet_s, back.quiet_s)
        is_settled = min(out.steady, back.steady) >= SETTLED_GROUPS
        self._centre(noise_s, is_settled)
        return FilterStep(at_s, *expected, self._state, self._covariance, noise_s, is_settled)

    def _begin(self, at_s: float) -> None:
        half_s = (self._out.value_s + self._back.value_s) / 2
        self._state[[PHASE, OUT, BACK]] = self._out.value_s - half_s, half_s, half_s
        self._covariance[[OUT, BACK], [OUT, BACK]] = (abs(half_s) + 0.01) ** 2
        self.time_s = at_s

    def _advance(self, elapsed_s: float) -> None:
        self._covariance = self._covariance.copy()
        self._covariance[RATE, RATE] += self._rate_doubt
        self._state = self._state.copy()
        self._rate_doubt = 0.0
        self._state[PHASE] += self.rate * elapsed_s
        covariance = self._covariance
        covariance[PHASE] += elapsed_s * covariance[RATE]
        covariance[:, PHASE] += elapsed_s * covariance[:, RATE]
        covariance[PHASE, PHASE] += WANDER * abs(elapsed_s) ** 3 / 3
        covariance[PHASE, RATE] += WANDER * elapsed_s**2 / 2
        covariance[RATE, PHASE] = covariance[PHASE, RATE]
        covariance[RATE, RATE] += WANDER * abs(elapsed_s)
        for direction, other in ((self._out, self._back), (self._back, self._out)):
            covariance[direction.index, direction.index] += direction.creep_s(other) ** 2

    def _restart_phase(self) -> None:
        late_out_s = self._late_s(self._out)
        late_back_s = self._late_s(self._back)
        self._state[PHASE] += (late_out_s - late_back_s) / 2
        self._covariance[PHASE, PHASE] += (abs(late_out_s + late_back_s) + 0.01) ** 2

    def _late_s(self, direction: _Direction) -> float:
        return direction.value_s - float(direction.row.dot(self._state))

    def _variance(self, row: Floats) -> float:
        return float(row.dot(self._covariance).dot(row))

    def _judge_path(self) -> list[_Direction]:
        """The directions that can be learned from. One that has changed for good starts afresh."""
        both = out, back = self._out, self._back
        lates_s = self._late_s(out), self._late_s(back)
        variance = self._variance(out.row + back.row) + out.usual_noise_s**2 + back.usual_noise_s**2
        # The quickest trips are some seconds apart, so a new rate seems to shorten the round trip.
        shift_s = max(0.0, min(max(lates_s), -min(lates_s)))
        is_unchanged = abs(sum(lates_s)) <= GATE * math.sqrt(variance) + min(2 * shift_s, SLEW_S)
        # On a detour, delay that moves from one direction to the other is likelier than a step.
        is_swapped = self._is_detour and shift_s > SLEW_S + GATE * math.sqrt(variance)
        if is_unchanged and not is_swapped:
            for direction in both:
                direction.unusual, direction.steady = 0, direction.steady + 1
            return list(both)
        surprises = [
            abs(late_s) / math.sqrt(self._variance(direction.row) + direction.usual_noise_s**2)
            for direction, late_s in zip(both, lates_s, strict=True)
        ]
        # Load on a computer slows both directions, which no clock does. If only one were given
        # up, the other would pass for a change of the clock.
        is_shared = lates_s[1] != 0 and SHARED < lates_s[0] / lates_s[1] < 1 / SHARED
        changed = []
        for direction, late_s, surprise in zip(both, lates_s, surprises, strict=True):
            is_unusual = is_shared or surprise >= min(GATE, max(surprises))
            direction.unusual = direction.unusual + 1 if is_unusual else 0
            # A trip can be slow by chance but not quick, so a first route is soon given up.
            if direction.unusual >= (PATIENCE if direction.steady > PATIENCE or late_s > 0 else 1):
                changed.append(direction)
        for direction, late_s in zip(both, lates_s, strict=True):
            if direction in changed or (changed and is_shared and direction.unusual > 1):
                self._covariance[direction.index, direction.index] += (10 * late_s) ** 2
                direction.unusual = 0
                direction.steady = 0
                if is_shared:
                    direction.forget_noise()
        return [direction for direction in both if not direction.unusual]

    def _judge_clock(self, usual: list[_Direction], elapsed_s: float) -> None:
        """Lets go of phase and rate if they keep missing, as when a time service slews a clock."""
        weights = [(d, d.row[PHASE] / d.noise_s**2) for d in usual if d.steady]
        if not weights or self._groups < 2:
            return
        total = sum(abs(weight) for _, weight in weights)
        miss_s = sum(weight * self._late_s(d) for d, weight in weights) / total
        row = weights[0][0].row * (weights[0][1] / total)
        for direction, weight in weights[1:]:
            row += direction.row * (weight / total)
        surprise = miss_s / math.sqrt(self._variance(row) + 1 / total)
        # A clock moves both directions. If the quieter has not moved, a queue is filling slowly.
        quieter = max(weights, key=lambda pair: abs(pair[1]))[0]
        if quieter.row[PHASE] * self._late_s(quieter) / (miss_s or 1.0) < 0.5:
            surprise = 0.0
        self._run = self._run + 1 if surprise * self._trend > 0 and abs(surprise) > 1 else 1
        self._trend += TREND_WEIGHT * (max(-GATE, min(GATE, surprise)) - self._trend)
        if abs(self._trend) > TREND_LIMIT or abs(surprise) > SHOCK:
            # It may have been a step, so the rate is left for the next group to show.
            self._covariance[PHASE, PHASE] += miss_s**2
            missed_rate = abs(miss_s) / max(self._run * elapsed_s, 1.0)
            self._rate_doubt = min(TYPICAL_RATE, missed_rate) ** 2
            self._trend = 0.0

    def _learn(self, direction: _Direction) -> None:
        shared = self._covariance.dot(direction.row)
        variance = float(direction.row.dot(shared)) + direction.noise_s**2
        self._state = self._state + shared * (self._late_s(direction) / variance)
        self._covariance = self._covariance - shared[:, None] * shared / variance

    def _centre(self, noise_s: float, is_settled: bool) -> None:
        phase_s, self.rate, out_s, back_s = self._state.tolist()
        longer_s = out_s + back_s - self._shortest_s
        self._is_detour = longer_s > SLEW_S
        if longer_s < (noise_s + SAME_ROUTE_S if is_settled else -GATE * noise_s):
            self._middle_s = (out_s - back_s) / 2
        if is_settled:  # a few lucky groups must not stand for the shortest route for ever
            self._shortest_s = min(self._shortest_s, out_s + back_s + noise_s / 2)
        self.offset_s = phase_s + self._middle_s
        self.rate_error = math.sqrt(max(0.0, self._covariance[RATE, RATE]) + self._rate_doubt)
