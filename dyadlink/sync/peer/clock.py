"""Follows another site's clock, offset and rate, and says how far it can be from the truth."""

import math
from typing import NamedTuple

import numpy as np

from dyadlink.sync.peer.kalman import OffsetKalmanFilter

MIN_PROBES = 20
# Each group of probes gives its quickest trip out and its quickest trip back, which are seldom
# the same probe. Groups are of one size, since the quickest of more is quicker.
GROUP = 40
# With no answer for this long a site is unsynchronised.
UNSYNCHRONISED_S = 5.0
# What the bound allows for the two rates to leave their measured difference: NTP's own tolerance
# for any length of time, and a time service's sudden correction until it has been noticed.
TOLERANCE = 15e-6
SUDDEN = 100e-6
SUDDEN_S = 0.001
# Two probes that no rate up to this can reconcile, by more than JUMP_S, have a jump between them.
MAX_RATE = 1000e-6
JUMP_S = 0.001
# The least and the most that the offset can be, allowing for sudden changes of rate and not.
_OPEN = (-math.inf, math.inf, -math.inf, math.inf)


class ClockProbe(NamedTuple):
    """One exchange. The first and last times are ours, the middle two the peer's."""

    sent_s: float
    peer_received_s: float
    peer_sent_s: float
    received_s: float

    @property
    def round_trip_s(self) -> float:
        return (self.received_s - self.sent_s) - (self.peer_sent_s - self.peer_received_s)


class ClockEstimate(NamedTuple):
    """The peer's clock less ours. The bound covers any asymmetry of the path."""

    offset_s: float
    drift_ppm: float
    bound_s: float
    age_s: float
    round_trip_s: float


class PeerClock:
    """Its length is the number of probes since it began, or since a clock last jumped."""

    def __init__(self) -> None:
        self._filter = OffsetKalmanFilter()
        self._group: list[tuple[float, float, float]] = []
        self._fresh: list[tuple[float, float, float]] = []
        self._last = (0.0, -math.inf, math.inf)
        self._box = _OPEN
        self._boxed_s = 0.0
        self._heard_s = 0.0
        self._round_trip_s = math.inf
        self._count = 0
        self._is_known = False

    def __len__(self) -> int:
        return self._count

    def add(self, probe: ClockProbe) -> None:
        sent_s, peer_received_s, peer_sent_s, received_s = probe
        floor_s = peer_sent_s - received_s
        ceiling_s = peer_received_s - sent_s
        if not 0 <= ceiling_s - floor_s < math.inf:
            return
        time_s = (sent_s + received_s) / 2
        last_s, last_floor_s, last_ceiling_s = self._last
        allowed_s = JUMP_S + MAX_RATE * abs(time_s - last_s)
        if floor_s - last_ceiling_s > allowed_s or last_floor_s - ceiling_s > allowed_s:
            self._filter.note_jump()
            self._group = []
            self._fresh = []
            self._box = _OPEN
            self._count = 0
        elif received_s - self._heard_s > UNSYNCHRONISED_S:
            self._group = []
        self._last = edges = (time_s, floor_s, ceiling_s)
        self._heard_s = received_s
        self._count += 1
        self._fresh.append(edges)
        self._group.append(edges)
        if len(self._group) == GROUP:
            times_s, floors_s, ceilings_s = np.array(self._group).T
            self._filter.add(times_s, floors_s, ceilings_s)
            self._round_trip_s = float((ceilings_s - floors_s).min())
            self._group = []

    def handle_clock_set(self) -> None:
        """The peer's clock has been set to about where it was, so it cannot confirm our rate."""
        self._filter.loosen()
        self._group = []

    def estimate(self, now_s: float) -> ClockEstimate | None:
        """`now_s` must not go back from one call to the next."""
        if not self._is_known and self._count < MIN_PROBES:
            return None
        self._is_known, fit = True, self._filter
        low_s, high_s = self._limits(now_s)
        if fit.has_offset:
            offset_s = fit.offset_s + fit.rate * (now_s - fit.time_s)
            offset_s = min(high_s, max(low_s, offset_s))
        else:
            offset_s = (low_s + high_s) / 2
            self._round_trip_s = high_s - low_s
        bound_s = max(high_s - offset_s, offset_s - low_s)
        age_s = now_s - self._heard_s
        return ClockEstimate(offset_s, fit.rate * 1e6, bound_s, age_s, self._round_trip_s)

    def _limits(self, now_s: float) -> tuple[float, float]:
        """The least and the most that the offset can be now. They owe the filter only its rate."""
        rate = self._filter.rate
        doubt = 4 * self._filter.rate_error + TOLERANCE
        slowest = rate - doubt - SUDDEN
        fastest = rate + doubt + SUDDEN
        elapsed_s = now_s - self._boxed_s
        self._boxed_s = now_s
        low_s, high_s, steady_low_s, steady_high_s = self._box
        low_s = low_s + slowest * elapsed_s
        high_s = high_s + fastest * elapsed_s
        steady_low_s += (rate - doubt) * elapsed_s
        steady_high_s += (rate + doubt) * elapsed_s
        for time_s, floor_s, ceiling_s in self._fresh:
            floor_s += slowest * (now_s - time_s)
            ceiling_s += fastest * (now_s - time_s)
            # If one side closes in suddenly a clock may have stepped, which voids the other.
            if floor_s > low_s:
                if floor_s > high_s or floor_s > low_s + JUMP_S:
                    high_s = math.inf
                    steady_high_s = math.inf
                low_s = floor_s
            if ceiling_s < high_s:
                if ceiling_s < low_s or ceiling_s < high_s - JUMP_S < math.inf:
                    low_s = floor_s
                    steady_low_s = -math.inf
                high_s = ceiling_s
        self._fresh = []
        steady_low_s = max(low_s, steady_low_s)
        steady_high_s = min(high_s, steady_high_s)
        low_s = max(low_s, steady_low_s - SUDDEN_S)
        high_s = min(high_s, steady_high_s + SUDDEN_S)
        self._box = low_s, high_s, steady_low_s, steady_high_s
        return low_s, high_s
