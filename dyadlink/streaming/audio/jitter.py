"""Chooses how long to wait for audio, from how late it has lately been."""

import math
from collections import deque

import numpy as np

from dyadlink.streaming.audio.block_phase import BlockPhase

# Packets are grouped by when they arrive, so that the backlog after one stall is one event.
GROUP_S = 0.1
HISTORY = 200
# The price of dropouts, in delay: one every ten seconds is as bad as 8 % more than the link's
# usual, and at most 4 ms. A millisecond counts for more on a quick link than on a slow one.
PRICE = 8.0
MAX_PRICE_S = 0.4
# A dropout of this length counts double.
LONG_DROPOUT_S = 0.1
# A change must gain this share of its own size, or two nearly equal choices would alternate.
HYSTERESIS = 0.25
MAX_WAIT_S = 1.0
# However quick the link, a block of delay is not worth a dropout every other second.
MIN_PRICED_S = 0.008


class JitterEstimator:
    """`wait_s` is the lateness to allow for, from capture to arrival; None until it is known."""

    def __init__(self) -> None:
        self.wait_s: float | None = None
        self.beat = BlockPhase()
        self._groups: deque[float] = deque(maxlen=HISTORY)
        self._group_end_s: float | None = None
        self._latest_s = -math.inf

    def add(self, late_s: float, now_s: float) -> None:
        if self._group_end_s is None:
            self._group_end_s = now_s + GROUP_S
        elif now_s >= self._group_end_s:
            self._groups.append(self._latest_s)
            self._group_end_s = now_s + GROUP_S
            self._latest_s = -math.inf
            self._choose()
        self._latest_s = max(self._latest_s, late_s)

    def excuse(self, error_s: float, over_s: float) -> None:
        """The packets of the last `over_s` were stamped too early, and only seemed that late."""
        groups = self._groups
        self._latest_s -= error_s
        if groups:
            quickest_s = min(groups)
            for back in range(1, min(len(groups), math.ceil(over_s / GROUP_S)) + 1):
                groups[-back] = max(quickest_s, groups[-back] - error_s)
            self._choose()

    def _choose(self) -> None:
        late = np.sort(self._groups)
        current = late[-1] if self.wait_s is None else self.wait_s
        waits = np.append(late, current)
        beyond = np.searchsorted(late, waits, side="right")
        count = len(late) - beyond
        excess = np.append(np.cumsum(late[::-1])[::-1], 0)[beyond] - count * waits
        # A short history counts as half a full one, so that a bad first moment weighs little.
        dropouts = (count + excess / LONG_DROPOUT_S) / max(len(late), HISTORY / 2)
        price_s = min(MAX_PRICE_S, PRICE * max(late[len(late) // 2], MIN_PRICED_S))
        # Between cards that keep step, delay comes in whole blocks.
        delays = waits - self.beat.spare_s(waits)
        cost = delays + price_s * dropouts + HYSTERESIS * np.abs(delays - delays[-1])
        # Waiting less than the quickest group would lose everything, whatever the price says.
        cost[waits < late[0]] = np.inf
        self.wait_s = min(MAX_WAIT_S, float(waits[cost.argmin()]))
