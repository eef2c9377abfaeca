"""How much one site may send another: several times what any session needs, and no more."""

import math

from dyadlink.streaming.transport.ports import RateLimit

# A budget saves up for this long, and for up to MAX_SILENCE_S while nothing comes: what waited
# for a computer that stood still arrives all at once.
BURST_S = 4.0
SILENCE_S = 1.0
MAX_SILENCE_S = 30.0
# A handshake costs about as much as this many messages.
HANDSHAKE_MESSAGES = 50
# An offender is let in again, since it may have been mended; but later each time.
FIRST_CUT_S = 5.0
LONGEST_CUT_S = 120.0


class TokenBucket:
    """Fills at `rate` a second, up to `size`. It starts full."""

    def __init__(self, rate: float, size: float) -> None:
        self._rate = rate
        self._size = size
        self._level = size
        self._at_s = -math.inf

    def spend(self, amount: float, now_s: float) -> bool:
        """False if that has left it in debt."""
        self._fill(now_s)
        self._level -= amount
        return self._level >= 0

    def affords(self, amount: float, now_s: float) -> bool:
        """Spends only if there is enough."""
        self._fill(now_s)
        if amount > self._level:
            return False
        self._level -= amount
        return True

    def _fill(self, now_s: float) -> None:
        self._level = min(self._size, self._level + self._rate * (now_s - self._at_s))
        self._at_s = now_s


class SiteAccount:
    """One site's account on one port. While it `is_cut`, nothing is taken from it."""

    def __init__(self, allowed: RateLimit) -> None:
        self.allowed = allowed
        self._cut_s = FIRST_CUT_S / 2
        self._cut_until_s = -math.inf
        self._saved_s = BURST_S
        self._spent_s = -math.inf

    def is_cut(self, now_s: float) -> bool:
        return now_s < self._cut_until_s

    def spend(self, n_messages: int, n_bytes: int, now_s: float) -> bool:
        """False if that is more than it has. This is on the way of every block of sound."""
        gap_s = now_s - self._spent_s
        self._spent_s = now_s
        if SILENCE_S < gap_s < math.inf:
            self._saved_s = min(MAX_SILENCE_S, self._saved_s + gap_s)
        elif self._saved_s > BURST_S:  # what a silence saved does not keep
            self._saved_s = max(BURST_S, self._saved_s - gap_s)
        else:
            self._saved_s = min(BURST_S, self._saved_s + gap_s)
        allowed = self.allowed
        self._saved_s -= max(n_messages / allowed.messages_per_s, n_bytes / allowed.bytes_per_s)
        return self._saved_s >= 0

    def cut(self, now_s: float) -> float:
        """Gives for how long."""
        self._cut_s = min(LONGEST_CUT_S, 2 * self._cut_s)
        self._cut_until_s = now_s + self._cut_s
        self._saved_s = BURST_S
        self._spent_s = -math.inf
        return self._cut_s
