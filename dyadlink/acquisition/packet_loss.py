"""Recognises an amplifier that keeps losing packets, as a wireless headset does."""

from collections import deque
from dataclasses import dataclass

from dyadlink.assessment.incidents import MIN_PACKET_GAPS
from dyadlink.sync.device.plausibility import RATE_WINDOW_S

# Packet loss begins with `MIN_PACKET_GAPS` within this long, and ends after this long with none.
QUIET_S = 30.0
# The rate is measured over whole seconds that have passed, so it reaches this far back.
RATE_REACH_S = RATE_WINDOW_S + 2.0
# Gaps explain a slow rate if they are this share of the excess. The latest are not found yet.
MIN_EXPLAINED_SHARE = 1 / 3


@dataclass
class LossCount:
    """The gaps of one spell of packet loss. Times are from the session's start."""

    first_s: float
    last_s: float
    n_gaps: int
    lost_s: float

    def __str__(self) -> str:
        return (
            f"{self.n_gaps:,} gaps from {self.first_s:.1f} to {self.last_s:.1f} s, "
            f"{self.lost_s:.2f} s in all"
        )


class PacketLossWatch:
    """Counts the short gaps in a session. `count` is None unless they keep coming."""

    def __init__(self) -> None:
        # The latest gaps' times and lengths.
        self._recent: deque[tuple[float, float]] = deque(maxlen=MIN_PACKET_GAPS)
        self.count: LossCount | None = None

    def add(self, at_s: float, length_s: float) -> None:
        self._recent.append((at_s, length_s))
        first_s, _ = self._recent[0]
        if self.count:
            self.count.last_s = at_s
            self.count.n_gaps += 1
            self.count.lost_s += length_s
        elif len(self._recent) == MIN_PACKET_GAPS and at_s - first_s <= QUIET_S:
            lost_s = sum(length_s for _, length_s in self._recent)
            self.count = LossCount(first_s, at_s, MIN_PACKET_GAPS, lost_s)

    def end(self) -> None:
        self._recent.clear()
        self.count = None


class UncountedGaps:
    """The latest gaps that only the timestamps show, which make the sampling rate seem too low."""

    def __init__(self) -> None:
        self._gaps: deque[tuple[float, float]] = deque()  # local times, and lengths

    def add(self, now_s: float, length_s: float) -> None:
        self._gaps.append((now_s, length_s))
        while self._gaps[0][0] < now_s - RATE_REACH_S:
            self._gaps.popleft()

    def explain(self, span_s: float, now_s: float) -> bool:
        """Whether they are why a nominal second of samples spans `span_s`."""
        lost_s = sum(length_s for at_s, length_s in self._gaps if at_s >= now_s - RATE_REACH_S)
        return 0 < MIN_EXPLAINED_SHARE * (span_s - 1) * RATE_WINDOW_S <= lost_s
