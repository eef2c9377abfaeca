"""How much delay two sound cards can spare while they keep step.

Sound arrives in packets and leaves in callbacks. At the worst, a packet comes just too late for
one callback and waits a whole block for the next. Drifting cards pass through that worst case again
and again, so only a block in hand keeps their delay constant. Cards that keep step need neither
that block nor any resampling: each callback plays the newest frames that it can count on.
"""

import math
from typing import NamedTuple, TypeVar

from dyadlink.signals import Floats
from dyadlink.streaming.audio.packet import Packet

Waits = TypeVar("Waits", float, Floats)

# Cards this far apart spare nothing. Closer ones give the block back in good time: it is played
# in more than ten times faster than the drift eats it.
MAX_DRIFT = 80e-6
# A busy moment bends the rates that the cards' clocks fit, so their difference is averaged.
DRIFT_MEMORY_S = 20.0
# Until then the rates are hardly known.
SETTLE_S = 2.0
SETTLE_CALLS = 160


class BlockPhase(NamedTuple):
    """How packets fall between callbacks. The default spares nothing."""

    age_s: float = 0.0
    period_s: float = 1e-9
    guard_s: float = math.inf
    reach_s: float = 0.0

    def spare_now_s(self, wait_s: Waits) -> Waits:
        """What the present callback could do without, if packets come within `wait_s`."""
        spare_s: Waits = self.period_s + self.reach_s - (self.age_s - wait_s) % self.period_s
        return spare_s

    def spare_s(self, wait_s: Waits) -> Waits:
        """The same where the drift will leave it so for a while, and otherwise nothing."""
        lasts = (self.age_s - wait_s) % self.period_s > self.guard_s
        spare_s: Waits = self.spare_now_s(wait_s) * lasts
        return spare_s


class BlockPhaseTracker:
    """For two cards of one nominal rate. `reach` is the resampler's, in frames."""

    def __init__(self, reach: int) -> None:
        self._reach = reach
        self._drift = 0.0
        self._watched_s = 0.0
        self._calls = 0

    def beat(self, packet: Packet, by_s: float, frames: int, period_s: float) -> BlockPhase:
        """For a callback that can use what has arrived by `by_s`."""
        block_s = frames * period_s
        self._calls += 1
        if self._calls < max(SETTLE_CALLS, SETTLE_S / block_s):
            return BlockPhase()
        self._watched_s = min(DRIFT_MEMORY_S, self._watched_s + block_s)
        self._drift += (period_s / packet.period_s - 1 - self._drift) * block_s / self._watched_s
        # With unlike blocks, the two ends meet anew at each multiple of their common part.
        beat_s = math.gcd(packet.sound.shape[1], frames) * packet.period_s
        guard_s = beat_s * abs(self._drift) / MAX_DRIFT
        return BlockPhase(by_s - packet.time_s, beat_s, guard_s, self._reach * packet.period_s)
