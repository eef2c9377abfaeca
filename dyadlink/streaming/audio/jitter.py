"""Chooses the network delay that a playout buffer allows for, from the recent packets' delays.

Each candidate delay d gets a cost, in seconds of delay, and the cheapest is chosen:

    cost(d) = d + price * dropouts(d) + HYSTERESIS * |d - present delay|

`dropouts(d)` is the fraction of recent groups of packets that would have come too late for d, in
which a long dropout counts for more.
"""

import math
from collections import deque

import numpy as np

from dyadlink.signals import Floats
from dyadlink.streaming.audio.block_phase import BlockPhase

# Packets are grouped by when they arrive, so that the backlog after one stall is one event.
GROUP_S = 0.1
# That is 20 s.
MAX_GROUPS = 200
# The price of dropouts, in delay: one every ten seconds is as bad as 8 % more than the link's
# usual, and at most 4 ms. A millisecond counts for more on a quick link than on a slow one.
PRICE = 8.0
MAX_PRICE_S = 0.4
# However quick the link, a block of delay is not worth a dropout every other second.
MIN_PRICED_S = 0.008
# A dropout of this length counts double.
LONG_DROPOUT_S = 0.1
# A change must gain this fraction of its own size, or two nearly equal choices would alternate.
HYSTERESIS = 0.25
MAX_DELAY_S = 1.0


class JitterEstimator:
    """Chooses `target_delay_s`: the time from capture to arrival that is to be allowed for.

    That is None until the first group of packets is complete. The lanes' thread calls the methods,
    and the audio callback reads `target_delay_s`.
    """

    def __init__(self) -> None:
        self.target_delay_s: float | None = None
        # The longest delay in each finished group, and in the one that is being gathered.
        self._group_delays_s: deque[float] = deque(maxlen=MAX_GROUPS)
        self._longest_s = -math.inf
        self._group_end_s: float | None = None

    def add(self, delay_s: float, now_s: float, phase: BlockPhase) -> None:
        """Adds a packet that has arrived at `now_s`, `delay_s` after its capture."""
        if self._group_end_s is None:
            self._group_end_s = now_s + GROUP_S
        elif now_s >= self._group_end_s:
            self._group_delays_s.append(self._longest_s)
            self._group_end_s = now_s + GROUP_S
            self._longest_s = -math.inf
            self._choose(phase)
        self._longest_s = max(self._longest_s, delay_s)

    def discount(self, error_s: float, over_s: float, phase: BlockPhase) -> None:
        """Corrects the packets of the last `over_s`, whose timestamps were `error_s` too early."""
        self._longest_s -= error_s
        delays_s = self._group_delays_s
        if not delays_s:
            return
        shortest_s = min(delays_s)
        n_groups = min(len(delays_s), math.ceil(over_s / GROUP_S))
        for back in range(1, n_groups + 1):
            delays_s[-back] = max(shortest_s, delays_s[-back] - error_s)
        self._choose(phase)

    def _choose(self, phase: BlockPhase) -> None:
        delays_s = np.sort(self._group_delays_s)
        present_s = delays_s[-1] if self.target_delay_s is None else self.target_delay_s
        candidates_s = np.append(delays_s, present_s)
        median_s = delays_s[len(delays_s) // 2]
        price_s = min(MAX_PRICE_S, PRICE * max(median_s, MIN_PRICED_S))
        # Between clock-locked interfaces, delay comes in whole blocks.
        heard_s = candidates_s - phase.lasting_savings_s(candidates_s)
        change_s = np.abs(heard_s - heard_s[-1])
        costs_s = heard_s + price_s * _dropouts(delays_s, candidates_s) + HYSTERESIS * change_s
        # Waiting less than the quickest group would lose everything, whatever the price says.
        costs_s[candidates_s < delays_s[0]] = np.inf
        self.target_delay_s = min(MAX_DELAY_S, float(candidates_s[costs_s.argmin()]))


def _dropouts(delays_s: Floats, candidates_s: Floats) -> Floats:
    """Returns (candidates,): the weighted fraction of the sorted `delays_s` that exceed each."""
    first_late = np.searchsorted(delays_s, candidates_s, side="right")
    n_late = len(delays_s) - first_late
    # Element i is the sum of the delays from i on.
    tail_sums_s = np.append(np.cumsum(delays_s[::-1])[::-1], 0)
    excess_s = tail_sums_s[first_late] - n_late * candidates_s
    # A short history counts as half a full one, so that a bad first moment weighs little.
    n_groups = max(len(delays_s), MAX_GROUPS / 2)
    fractions: Floats = (n_late + excess_s / LONG_DROPOUT_S) / n_groups
    return fractions
