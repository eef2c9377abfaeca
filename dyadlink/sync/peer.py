"""Fits another site's clock, offset and rate, to the quickest of many probes."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats

# Two minutes at ten probes a second: long enough for the rate, short enough for its wander.
HISTORY = 1200
MIN_PROBES = 20
# Each group of probes gives its quickest trip out and its quickest trip back, which are seldom
# the same probe.
GROUP = 20
MAX_GROUPS = 12
# Crystals are specified to about this. It keeps a few seconds of probes from inventing a rate.
TYPICAL_DRIFT = 50e-6
# What the bound allows for a rate that has not been measured, and for one that has and wanders.
WORST_DRIFT = 500e-6
WANDER = 2e-6
# No group is trusted to better than a thread's wake-up time.
MIN_SCATTER_S = 10e-6


class Probe(NamedTuple):
    """One exchange. The first and last times are ours, the middle two the peer's."""

    sent_s: float
    peer_received_s: float
    peer_sent_s: float
    received_s: float

    @property
    def round_trip_s(self) -> float:
        return (self.received_s - self.sent_s) - (self.peer_sent_s - self.peer_received_s)


@dataclass(frozen=True)
class ClockEstimate:
    """The peer's clock less ours. The bound covers any asymmetry of the path."""

    offset_s: float
    drift_ppm: float
    bound_s: float
    age_s: float
    round_trip_s: float


class PeerClock:
    def __init__(self) -> None:
        self._probes: deque[Probe] = deque(maxlen=HISTORY)

    def __len__(self) -> int:
        return len(self._probes)

    def add(self, probe: Probe) -> None:
        if probe.round_trip_s >= 0:
            self._probes.append(probe)

    def estimate(self, now_s: float) -> ClockEstimate | None:
        if len(self._probes) < MIN_PROBES:
            return None
        sent, peer_received, peer_sent, received = np.array(self._probes).T
        # No trip takes less than no time, so each probe boxes the offset in from both sides.
        ceiling, floor = peer_received - sent, peer_sent - received
        times = (sent + received) / 2 - now_s
        offset, drift, drift_error = 0.0, 0.0, 0.0
        for _ in range(2):
            offset, drift, drift_error = _fit(times, floor, ceiling, drift)
        line = offset + drift * times
        slack = np.abs(times) * min(WORST_DRIFT, 4 * drift_error + WANDER)
        bound = max((ceiling - line + slack).min(), (line - floor + slack).min())
        return ClockEstimate(
            offset_s=offset,
            drift_ppm=drift * 1e6,
            bound_s=float(bound),
            age_s=float(now_s - received[-1]),
            round_trip_s=float((ceiling - floor).min()),
        )


def _fit(times: Floats, floor: Floats, ceiling: Floats, drift: float) -> tuple[float, float, float]:
    """Offset at time 0, drift and the drift's standard error, starting from a guess of drift."""
    groups = np.array_split(np.arange(len(times)), min(MAX_GROUPS, len(times) // GROUP))
    at = np.array([times[group].mean() for group in groups])
    low = np.array([(floor - drift * times)[group].max() for group in groups])
    high = np.array([(ceiling - drift * times)[group].min() for group in groups])
    middle, width = (low + high) / 2 + drift * at, high - low
    # What a group's trips took above the best is queueing, and may all have been one way.
    excess = width - width.min()
    scatter = max(MIN_SCATTER_S, float(np.median(excess)), _spacing(ceiling - drift * times))
    weights = 1 / (scatter**2 + excess**2)
    centre, level = np.average(at, weights=weights), np.average(middle, weights=weights)
    spread = float(weights @ (at - centre) ** 2)
    drift = float(weights @ ((at - centre) * (middle - level))) / (spread + TYPICAL_DRIFT**-2)
    return float(level - drift * centre), drift, 1 / math.sqrt(spread) if spread else math.inf


def _spacing(trips: Floats) -> float:
    """How far apart the quickest trips lie, which is how well their minimum is known."""
    quickest = np.sort(trips)[:5]
    return float(quickest[-1] - quickest[0]) / 4
