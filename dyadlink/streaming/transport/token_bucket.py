"""Token buckets: a plain one, and the one that meters all that a site sends to a port."""

import math

from dyadlink.streaming.transport.ports import RateLimit

# An account saves up this many seconds of its limit.
BURST_S = 4.0
# While nothing comes for SILENCE_S or more, it saves up to MAX_SILENCE_S: what waited for a
# suspended computer arrives all at once.
SILENCE_S = 1.0
MAX_SILENCE_S = 30.0
# A blocked site is let in again, since it may have been fixed; but twice as late each time.
FIRST_BLOCK_S = 5.0
LONGEST_BLOCK_S = 120.0


class TokenBucket:
    """A token bucket that fills at `rate` a second, up to `size`. It starts full."""

    def __init__(self, rate: float, size: float) -> None:
        self._rate = rate
        self._size = size
        self._level = size
        self._filled_s = -math.inf

    def spend(self, amount: float, now_s: float) -> bool:
        """Spends even into debt. Returns False if it is in debt afterwards."""
        self._fill(now_s)
        self._level -= amount
        return self._level >= 0

    def try_spend(self, amount: float, now_s: float) -> bool:
        """Spends only if there is enough. Returns whether there was."""
        self._fill(now_s)
        if amount > self._level:
            return False
        self._level -= amount
        return True

    def _fill(self, now_s: float) -> None:
        self._level = min(self._size, self._level + self._rate * (now_s - self._filled_s))
        self._filled_s = now_s


class SiteAccount:
    """One site's token bucket on one port, and for how long that site is blocked.

    Its tokens are seconds of `limit`. Traffic costs as many as its messages or its bytes would
    take at the limit, whichever is more.
    """

    def __init__(self, limit: RateLimit) -> None:
        self.limit = limit
        self._next_block_s = FIRST_BLOCK_S
        self._blocked_until_s = -math.inf
        self._saved_s = BURST_S
        self._spent_s = -math.inf

    def is_blocked(self, now_s: float) -> bool:
        return now_s < self._blocked_until_s

    def spend(self, n_messages: int, n_bytes: int, now_s: float) -> bool:
        """Returns False if that is more than it has. It is called for every audio packet."""
        gap_s = now_s - self._spent_s
        self._spent_s = now_s
        if SILENCE_S < gap_s < math.inf:
            self._saved_s = min(MAX_SILENCE_S, self._saved_s + gap_s)
        elif self._saved_s > BURST_S:  # what a silence has saved runs out again
            self._saved_s = max(BURST_S, self._saved_s - gap_s)
        else:
            self._saved_s = min(BURST_S, self._saved_s + gap_s)
        limit = self.limit
        self._saved_s -= max(n_messages / limit.messages_per_s, n_bytes / limit.bytes_per_s)
        return self._saved_s >= 0

    def block(self, now_s: float) -> float:
        """Blocks the site, and refills its bucket for afterwards. Returns for how many seconds."""
        block_s = self._next_block_s
        self._next_block_s = min(LONGEST_BLOCK_S, 2 * block_s)
        self._blocked_until_s = now_s + block_s
        self._saved_s = BURST_S
        self._spent_s = -math.inf
        return block_s
