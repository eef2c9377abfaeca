"""The best estimate of UTC at one moment from NTP readings, live or offline."""

from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.peer.clock import RATE_TOLERANCE

# NTP's limit on a computer's rate error, which applies until two readings show a smaller one.
MAX_DRIFT = 500e-6
# An estimate uses this many of a server's readings, the nearest in time: about an hour's.
MAX_READINGS = 60


class UtcEstimate(NamedTuple):
    """A Unix time, and its error bound."""

    unix_s: float
    bound_s: float

    def contains(self, unix_s: float) -> bool:
        return self.unix_s - self.bound_s <= unix_s <= self.unix_s + self.bound_s

    def overlaps(self, other: "UtcEstimate") -> bool:
        return abs(self.unix_s - other.unix_s) <= self.bound_s + other.bound_s


def best_utc(
    local_s: float,
    times_s: Floats,
    offsets_s: Floats,
    bounds_s: Floats,
    servers: Floats | None = None,
) -> UtcEstimate:
    """Returns UTC at `local_s`, from at least one reading.

    The arrays are (readings,): each one's local time, UTC offset and error bound, and the number of
    its server if there are several.
    """
    if servers is None:
        servers = np.zeros(len(times_s))
    estimates = []
    for server in np.unique(servers):
        own = servers == server
        estimates.append(estimate_from_server(local_s, times_s[own], offsets_s[own], bounds_s[own]))
    return majority_estimate(estimates)


def estimate_from_server(
    local_s: float, times_s: Floats, offsets_s: Floats, bounds_s: Floats
) -> UtcEstimate:
    """Extrapolates one server's readings to `local_s`, and returns the one with the least bound."""
    nearest = np.sort(np.argsort(np.abs(times_s - local_s))[:MAX_READINGS])
    ages_s = local_s - times_s[nearest]
    offsets_s = offsets_s[nearest]
    bounds_s = bounds_s[nearest]
    rate, rate_bound = _estimate_rate(ages_s, offsets_s, bounds_s)
    widened_s = bounds_s + rate_bound * np.abs(ages_s)
    best = widened_s.argmin()
    unix_s = local_s + offsets_s[best] + rate * ages_s[best]
    return UtcEstimate(float(unix_s), float(widened_s[best]))


def majority_estimate(estimates: list[UtcEstimate]) -> UtcEstimate:
    """Returns the estimate with the smallest error bound among a majority that agrees.

    The majority is the largest set of intervals with a point in common, as in Marzullo's algorithm.
    If that is no majority, the bound is widened to cover all that contradict the chosen one.
    """
    lower_ends_s = [estimate.unix_s - estimate.bound_s for estimate in estimates]
    cliques = [[one for one in estimates if one.contains(end_s)] for end_s in lower_ends_s]
    size = max(map(len, cliques))
    trusted = [one for clique in cliques if len(clique) == size for one in clique]
    best = min(trusted, key=lambda one: one.bound_s)
    # Even a majority can be split: one uncertain server agrees with two that contradict each other.
    is_majority = 2 * size > len(estimates)
    bound_s = best.bound_s
    for other in trusted if is_majority else estimates:
        if not best.overlaps(other):
            bound_s = max(bound_s, abs(other.unix_s - best.unix_s) + other.bound_s)
    return UtcEstimate(best.unix_s, bound_s)


def _estimate_rate(ages_s: Floats, offsets_s: Floats, bounds_s: Floats) -> tuple[float, float]:
    """Returns the offset's rate from the first reading to the last, and the rate's error bound."""
    unknown = (0.0, MAX_DRIFT)
    span_s = ages_s[0] - ages_s[-1]
    if span_s <= 0:
        return unknown
    rate = (offsets_s[-1] - offsets_s[0]) / span_s
    rate_bound = (bounds_s[0] + bounds_s[-1]) / span_s + RATE_TOLERANCE
    # A reading far from that line means that a clock has stepped, and there is no one rate. The
    # last term is how far frequency drift within the tolerance can bend the line.
    residuals_s = np.abs(offsets_s - offsets_s[0] - rate * (ages_s[0] - ages_s))
    allowed_s = bounds_s + max(bounds_s[0], bounds_s[-1]) + RATE_TOLERANCE * span_s / 4
    if rate_bound < MAX_DRIFT and abs(rate) < MAX_DRIFT and (residuals_s <= allowed_s).all():
        return rate, rate_bound
    return unknown
