"""Delay, jitter and loss of the network, from when the copies of each round of probes arrived.

TCP delivers every packet in the end. It sends a lost one again once the receiver has told it of the
next, so that copy comes a round and a round trip after its fellows on the other lines.
"""

import numpy as np
from scipy import stats

from dyadlink.calibration.channels import PROBE_LINES, ROUND_S
from dyadlink.calibration.metrics import Measurements, Name, measured, trace, typical, unmeasured
from dyadlink.signals import Floats
from dyadlink.streaming.transport.peer_connections import KEEPALIVE_S

NAMES: list[Name] = [
    "network_delay_ms",
    "network_jitter_ms",
    "network_loss_percent",
    "network_stalls_percent",
]
MIN_ROUNDS = 50
MAX_ROUNDS = 200_000


def measure_network(site: str, peer: str, probes: Floats) -> Measurements:
    """`probes` is (round, line, sent, arrived) by probe, in seconds from the session's start."""
    probes = probes[:, probes[0] < MAX_ROUNDS]
    rounds, lines = probes[:2].astype(int)
    if len(set(rounds)) < MIN_ROUNDS:
        return unmeasured(NAMES, site, peer, f"Too few probes came from {peer}.", is_fault=True)
    # A copy that never came is infinitely late.
    sent_s, arrived_s = np.zeros((2, rounds.max() + 1, PROBE_LINES))
    arrived_s.fill(np.inf)
    sent_s[rounds, lines], arrived_s[rounds, lines] = probes[2:]
    delays_s = arrived_s - sent_s
    quickest_s = delays_s.min(axis=1)
    usual_s = float(np.median(quickest_s[np.isfinite(quickest_s)]))
    # About halfway between a copy that came straight and one that was sent again.
    is_held = delays_s > quickest_s[:, None] + 0.75 * ROUND_S + max(0.0, usual_s)
    is_stalled = quickest_s > usual_s + ROUND_S / 2

    # A copy can show a loss only if its line was not already waiting for the one before, and if
    # neither the path nor a computer held up all the lines.
    is_clear = ~(is_stalled[1:-1] | is_stalled[2:])[:, None]
    is_telling = is_clear & ~is_held[:-2]
    is_overtaken = arrived_s[1:-1] > arrived_s[2:].min(axis=1, keepdims=True)
    lost = int((is_telling & is_held[1:-1] & is_overtaken).sum())
    # The lines also carry keep-alive packets, whose loss holds up the next probe just the same.
    packets = round(int(is_telling.sum()) * (1 + ROUND_S / KEEPALIVE_S))

    # The copies behind a lost one wait with it, each a round less than the one before.
    is_straight = np.isfinite(delays_s)
    freed_s = np.maximum.accumulate(np.where(is_straight & is_held, arrived_s, -np.inf))
    is_straight &= ~is_held & (sent_s + usual_s > freed_s)
    straight_ms = 1000 * delays_s[is_straight]
    low_ms, high_ms = np.percentile(straight_ms, [25, 75])
    found = Measurements(
        [
            typical("network_delay_ms", site, peer, straight_ms, "", min_ms=straight_ms.min()),
            measured("network_jitter_ms", site, peer, high_ms - low_ms),
            measured("network_stalls_percent", site, peer, 100 * is_stalled.mean()),
        ]
    )
    if packets < MIN_ROUNDS:
        why = "The path stalled too often for a loss to show."
        found.add(unmeasured(["network_loss_percent"], site, peer, why, is_fault=True))
    else:
        low, high = 100 * np.array(stats.binomtest(lost, packets).proportion_ci())
        details = {"lost": lost, "count": packets, "low_percent": low, "high_percent": high}
        share = 100 * lost / packets
        found.metrics.append(measured("network_loss_percent", site, peer, share, "", **details))
    is_resent = np.isfinite(delays_s) & ~is_straight
    for label, which in (("came straight", is_straight), ("held up on its line", is_resent)):
        panel = f"{peer} → {site}"
        found.traces.append(
            trace("network", site, panel, label, sent_s[which], 1000 * delays_s[which], "ms")
        )
    return found
