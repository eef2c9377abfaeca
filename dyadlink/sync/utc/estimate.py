"""The best UTC that NTP readings give for one moment, live or in hindsight."""

from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.peer.clock import RATE_TOLERANCE

# NTP's limit on a computer's rate, which stands until two readings show better.
MAX_DRIFT = 500e-6
# About an hour of one server's readings.
MAX_READINGS = 60


class UtcEstimate(NamedTuple):
    unix_s: float
    bound_s: float

    def overlaps(self, other: "UtcEstimate") -> bool:
        return abs(self.unix_s - other.unix_s) <= self.bound_s + other.bound_s


def best_utc(
    local_s: float,
    stamps_s: Floats,
    offsets_s: Floats,
    bounds_s: Floats,
    servers: Floats | None = None,
) -> UtcEstimate:
    """Takes at least one reading: (n,) each, with the number of its server if there are several."""
    servers = np.zeros(len(stamps_s)) if servers is None else servers
    owns = [servers == server for server in np.unique(servers)]
    return majority_estimate(
        [estimate_from_server(local_s, stamps_s[o], offsets_s[o], bounds_s[o]) for o in owns]
    )


def estimate_from_server(
    local_s: float, stamps_s: Floats, offsets_s: Floats, bounds_s: Floats
) -> UtcEstimate:
    """The reading that says most about that moment, carried there at the rate that they show."""
    near = np.sort(np.argsort(np.abs(stamps_s - local_s))[:MAX_READINGS])
    ages_s = local_s - stamps_s[near]
    offsets_s = offsets_s[near]
    bounds_s = bounds_s[near]
    rate = 0.0
    doubt = MAX_DRIFT
    if (apart_s := ages_s[0] - ages_s[-1]) > 0:
        shown = (offsets_s[-1] - offsets_s[0]) / apart_s
        shown_doubt = (bounds_s[0] + bounds_s[-1]) / apart_s + RATE_TOLERANCE
        # A reading far from that line means that a clock has stepped, and there is no one rate.
        strays_s = np.abs(offsets_s - offsets_s[0] - shown * (ages_s[0] - ages_s))
        room_s = bounds_s + bounds_s[[0, -1]].max() + RATE_TOLERANCE * apart_s / 4
        if shown_doubt < MAX_DRIFT and abs(shown) < MAX_DRIFT and (strays_s <= room_s).all():
            rate = shown
            doubt = shown_doubt
    carried_s = bounds_s + doubt * np.abs(ages_s)
    best = carried_s.argmin()
    return UtcEstimate(
        float(local_s + offsets_s[best] + rate * ages_s[best]), float(carried_s[best])
    )


def majority_estimate(answers: list[UtcEstimate]) -> UtcEstimate:
    """The surest of a majority that agrees. With no majority, its bound takes in all of them."""
    edges_s = [answer.unix_s - answer.bound_s for answer in answers]
    parties = [
        [a for a in answers if a.unix_s - a.bound_s <= edge_s <= a.unix_s + a.bound_s]
        for edge_s in edges_s
    ]
    size = max(map(len, parties))
    trusted = [answer for party in parties if len(party) == size for answer in party]
    best = min(trusted, key=lambda answer: answer.bound_s)
    # One vague server can side with both of two that contradict each other.
    rivals = [a for a in (trusted if 2 * size > len(answers) else answers) if not best.overlaps(a)]
    reaches_s = [abs(rival.unix_s - best.unix_s) + rival.bound_s for rival in rivals]
    return UtcEstimate(best.unix_s, max([best.bound_s, *reaches_s]))
