"""Tracks another site's clock live: its offset, its rate, and an error bound for the offset.

The estimate comes from a Kalman filter (`offset_filter.py`). The bound does not: it is the
intersection of what each probe proves, widened with the probe's age.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dyadlink.sync.peer.offset_filter import OffsetKalmanFilter

# There is no estimate from fewer probes than this.
MIN_PROBES = 20
# Each group of probes yields its least delay out and its least delay back, which are seldom of the
# same probe. Groups are of one size, since the least of more delays is smaller.
GROUP_SIZE = 40
# With no answer for this long a site is unsynchronised.
UNSYNCHRONISED_S = 5.0
# The error bound allows for the true rate to differ from the estimate by this many of its standard
# deviations, and by NTP's frequency tolerance, for any length of time.
RATE_SIGMAS = 4
RATE_TOLERANCE = 15e-6
# It also allows for a time service to change a rate suddenly by this much, until that has moved
# the offset far enough to be noticed.
SUDDEN_RATE_CHANGE = 100e-6
MAX_SUDDEN_OFFSET_S = 0.001
# Two probes that no rate up to this can reconcile, by more than JUMP_S, have a jump between them.
MAX_RATE = 1000e-6
JUMP_S = 0.001


class ClockProbe(NamedTuple):
    """One exchange of timestamps, as in NTP. The first and last are ours, the others the peer's."""

    sent_s: float
    peer_received_s: float
    peer_sent_s: float
    received_s: float

    @property
    def round_trip_s(self) -> float:
        return (self.received_s - self.sent_s) - (self.peer_sent_s - self.peer_received_s)


class ClockEstimate(NamedTuple):
    """The peer's clock less ours. The error bound covers any asymmetry of the path."""

    offset_s: float
    drift_ppm: float
    bound_s: float
    age_s: float  # since the last probe came back
    round_trip_s: float  # the least of the last group


@dataclass(slots=True)
class Interval:
    """The least and the most that an offset can be. No method changes it."""

    lower_s: float = -math.inf
    upper_s: float = math.inf

    def widen(self, least_change_s: float, most_change_s: float) -> "Interval":
        """Returns where the offset can be after any change between these two."""
        return Interval(self.lower_s + least_change_s, self.upper_s + most_change_s)

    def intersect(self, other: "Interval") -> "Interval":
        lower_s = other.lower_s if other.lower_s > self.lower_s else self.lower_s
        upper_s = other.upper_s if other.upper_s < self.upper_s else self.upper_s
        return Interval(lower_s, upper_s)


class PeerClock:
    """The live estimate of one peer's clock. One thread calls all its methods.

    Its length is the number of probes since it began, or since a clock last jumped.
    """

    def __init__(self) -> None:
        self._filter = OffsetKalmanFilter()
        # Probes as (our time, lower bound, upper bound): the last one, those of the unfinished
        # group, and those that the intervals do not include yet.
        self._last = (0.0, -math.inf, math.inf)
        self._group: list[tuple[float, float, float]] = []
        self._new: list[tuple[float, float, float]] = []
        # Where the offset is at `_intervals_at_s`: in any case, and if no rate changed suddenly.
        self._certain = Interval()
        self._steady = Interval()
        self._intervals_at_s = 0.0
        self._last_received_s = 0.0
        self._round_trip_s = math.inf
        self._n_probes = 0
        self._has_estimate = False

    def __len__(self) -> int:
        return self._n_probes

    def add(self, probe: ClockProbe) -> None:
        """Adds a probe that has come back. One with impossible times is ignored."""
        sent_s, peer_received_s, peer_sent_s, received_s = probe
        # Neither way took less than no time.
        lower_s = peer_sent_s - received_s
        upper_s = peer_received_s - sent_s
        if not 0 <= upper_s - lower_s < math.inf:
            return
        time_s = (sent_s + received_s) / 2
        last_time_s, last_lower_s, last_upper_s = self._last
        allowed_s = JUMP_S + MAX_RATE * abs(time_s - last_time_s)
        if lower_s - last_upper_s > allowed_s or last_lower_s - upper_s > allowed_s:
            self._handle_jump()
        elif received_s - self._last_received_s > UNSYNCHRONISED_S:
            self._group = []  # no group spans an outage
        self._last = (time_s, lower_s, upper_s)
        self._last_received_s = received_s
        self._n_probes += 1
        self._new.append(self._last)
        self._group.append(self._last)
        if len(self._group) == GROUP_SIZE:
            self._filter_group()

    def handle_clock_set(self) -> None:
        """Notes that the peer's clock was set to about where it was, and so confirms no rate."""
        self._filter.handle_clock_set()
        self._group = []

    def estimate(self, now_s: float) -> ClockEstimate | None:
        """Returns the estimate for now, or None at first. `now_s` must never decrease."""
        if not self._has_estimate and self._n_probes < MIN_PROBES:
            return None
        self._has_estimate = True
        self._update_intervals(now_s)
        lower_s = self._certain.lower_s
        upper_s = self._certain.upper_s
        rate = self._filter.rate
        if self._filter.has_offset:
            predicted_s = self._filter.offset_s + rate * (now_s - self._filter.time_s)
            offset_s = min(upper_s, max(lower_s, predicted_s))
        else:
            offset_s = (lower_s + upper_s) / 2
            self._round_trip_s = upper_s - lower_s
        bound_s = max(upper_s - offset_s, offset_s - lower_s)
        age_s = now_s - self._last_received_s
        return ClockEstimate(offset_s, rate * 1e6, bound_s, age_s, self._round_trip_s)

    def _handle_jump(self) -> None:
        self._filter.handle_jump()
        self._group = []
        self._new = []
        self._certain = Interval()
        self._steady = Interval()
        self._n_probes = 0

    def _filter_group(self) -> None:
        times_s, lower_s, upper_s = np.array(list(zip(*self._group, strict=True)))
        self._filter.add(times_s, lower_s, upper_s)
        self._round_trip_s = float((upper_s - lower_s).min())
        self._group = []

    def _update_intervals(self, now_s: float) -> None:
        """Carries both intervals on to now, and narrows them by the new probes.

        They take nothing from the filter but its rate.
        """
        uncertainty = RATE_SIGMAS * self._filter.rate_error + RATE_TOLERANCE
        min_steady_rate = self._filter.rate - uncertainty
        max_steady_rate = self._filter.rate + uncertainty
        min_rate = min_steady_rate - SUDDEN_RATE_CHANGE
        max_rate = max_steady_rate + SUDDEN_RATE_CHANGE

        elapsed_s = now_s - self._intervals_at_s
        self._intervals_at_s = now_s
        self._certain = self._certain.widen(min_rate * elapsed_s, max_rate * elapsed_s)
        self._steady = self._steady.widen(min_steady_rate * elapsed_s, max_steady_rate * elapsed_s)

        for time_s, lower_s, upper_s in self._new:
            age_s = now_s - time_s
            lower_s += min_rate * age_s
            upper_s += max_rate * age_s
            if lower_s > self._certain.lower_s or upper_s < self._certain.upper_s:
                self._narrow(Interval(lower_s, upper_s))
        self._new = []

        self._steady = self._steady.intersect(self._certain)
        reachable = self._steady.widen(-MAX_SUDDEN_OFFSET_S, MAX_SUDDEN_OFFSET_S)
        self._certain = self._certain.intersect(reachable)

    def _narrow(self, probe: Interval) -> None:
        """If one bound closes in suddenly, a clock may have stepped, which voids the other."""
        certain = self._certain
        if probe.lower_s > certain.lower_s and (
            probe.lower_s > certain.upper_s or probe.lower_s > certain.lower_s + JUMP_S
        ):
            certain = Interval(lower_s=certain.lower_s)
            self._steady = Interval(lower_s=self._steady.lower_s)
        if probe.upper_s < certain.upper_s and (
            probe.upper_s < certain.lower_s or probe.upper_s < certain.upper_s - JUMP_S < math.inf
        ):
            certain = Interval(upper_s=certain.upper_s)
            self._steady = Interval(upper_s=self._steady.upper_s)
        self._certain = certain.intersect(probe)
