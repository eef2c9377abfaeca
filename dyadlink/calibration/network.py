"""Measures the network's delay, jitter and loss, from when each round of probes arrived.

A round is one probe on each of several TCP connections, sent together. TCP delivers every packet in
the end. It retransmits a lost one once the receiver has acknowledged the next, so that probe
arrives a round and a round trip after those on the other connections.
"""

import numpy as np
from scipy import stats

from dyadlink.calibration.channels import N_PROBE_CHANNELS, ROUND_S
from dyadlink.calibration.metrics import Measurements, Name, measured, median_of, trace, unmeasured
from dyadlink.signals import Flags, Floats
from dyadlink.streaming.transport.peer_connections import KEEPALIVE_S

NAMES: list[Name] = [
    "network_delay_ms",
    "network_jitter_ms",
    "network_loss_percent",
    "network_stalls_percent",
]
MIN_ROUNDS = 50
# A peer chooses the rounds' numbers, and they size our arrays.
MAX_ROUNDS = 200_000
# In rounds. With the one-way delay added, it is about halfway between a probe that arrived at the
# first try and one that was retransmitted.
HELD_UP_ROUNDS = 0.75


class _Rounds:
    """The probes from one peer. Arrays are (rounds, connections), in seconds, unless noted."""

    def __init__(self, probes: Floats) -> None:
        rounds, connections = probes[:2].astype(int)
        shape = (rounds.max() + 1, N_PROBE_CHANNELS)
        self.sent_s = np.zeros(shape)
        self.sent_s[rounds, connections] = probes[2]
        self.arrived_s = np.full(shape, np.inf)  # a probe that never arrived is infinitely late
        self.arrived_s[rounds, connections] = probes[3]
        self.delays_s = self.arrived_s - self.sent_s
        quickest_s = self.delays_s.min(axis=1)
        self._median_s = float(np.median(quickest_s[np.isfinite(quickest_s)]))
        held_up_s = quickest_s[:, None] + HELD_UP_ROUNDS * ROUND_S + max(0.0, self._median_s)
        self._is_held_up = self.delays_s > held_up_s
        # (rounds,): the path or a computer held up all connections.
        self.is_stalled = quickest_s > self._median_s + ROUND_S / 2

    def count_losses(self) -> tuple[int, int]:
        """Returns how many packets were lost, and among how many a loss would have shown."""
        previous = slice(None, -2)
        current = slice(1, -1)
        following = slice(2, None)
        # A probe can show a loss only if its connection was not already waiting for the one
        # before, and if there was no stall.
        is_stalled = self.is_stalled[current] | self.is_stalled[following]
        can_show_loss = ~is_stalled[:, None] & ~self._is_held_up[previous]
        next_round_s = self.arrived_s[following].min(axis=1, keepdims=True)
        is_overtaken = self.arrived_s[current] > next_round_s
        n_lost = int((can_show_loss & self._is_held_up[current] & is_overtaken).sum())
        # The connections also carry keep-alive packets, whose loss holds up the next probe too.
        n_packets = round(int(can_show_loss.sum()) * (1 + ROUND_S / KEEPALIVE_S))
        return n_lost, n_packets

    def find_first_tries(self) -> Flags:
        """Returns which probes were neither retransmitted nor queued behind one that was.

        Those behind a lost probe wait with it (head-of-line blocking), each a round less than the
        one before.
        """
        has_arrived = np.isfinite(self.delays_s)
        late_arrivals_s = np.where(has_arrived & self._is_held_up, self.arrived_s, -np.inf)
        blocked_until_s = np.maximum.accumulate(late_arrivals_s)
        is_unblocked = self.sent_s + self._median_s > blocked_until_s
        return np.asarray(has_arrived & ~self._is_held_up & is_unblocked)


def measure_network(site: str, peer: str, probes: Floats) -> Measurements:
    """Measures the path from `peer` to `site`.

    `probes` is (4, probes): the round, the connection, and when it was sent and arrived, in seconds
    from the session's start.
    """
    probes = probes[:, probes[0] < MAX_ROUNDS]
    if len(np.unique(probes[0].astype(int))) < MIN_ROUNDS:
        why = f"Too few probes arrived from {peer}."
        return unmeasured(NAMES, site, peer, why, is_fault=True)
    rounds = _Rounds(probes)
    is_first_try = rounds.find_first_tries()
    delays_ms = 1000 * rounds.delays_s[is_first_try]
    lower_quartile_ms, upper_quartile_ms = np.percentile(delays_ms, [25, 75])
    found = Measurements(
        [
            median_of("network_delay_ms", site, peer, delays_ms, min_ms=delays_ms.min()),
            measured("network_jitter_ms", site, peer, upper_quartile_ms - lower_quartile_ms),
            measured("network_stalls_percent", site, peer, 100 * rounds.is_stalled.mean()),
        ]
    )
    found.add(_measure_loss(site, peer, *rounds.count_losses()))
    groups = {
        "arrived at the first try": is_first_try,
        "held up on its connection": np.isfinite(rounds.delays_s) & ~is_first_try,
    }
    for label, is_in_group in groups.items():
        sent_s = rounds.sent_s[is_in_group]
        group_ms = 1000 * rounds.delays_s[is_in_group]
        found.traces.append(
            trace("network", site, f"{peer} → {site}", label, sent_s, group_ms, "ms")
        )
    return found


def _measure_loss(site: str, peer: str, n_lost: int, n_packets: int) -> Measurements:
    """Returns the loss with its exact (Clopper-Pearson) 95 % confidence interval."""
    name: Name = "network_loss_percent"
    if n_packets < MIN_ROUNDS:
        why = "The path stalled too often for a loss to show."
        return unmeasured([name], site, peer, why, is_fault=True)
    low, high = 100 * np.array(stats.binomtest(n_lost, n_packets).proportion_ci())
    details = {"lost": n_lost, "count": n_packets, "low_percent": low, "high_percent": high}
    return Measurements([measured(name, site, peer, 100 * n_lost / n_packets, "", **details)])
