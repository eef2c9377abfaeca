"""How much delay two audio interfaces can save while their clocks are locked.

Audio arrives in packets and leaves in callbacks. At the worst, a packet comes just too late for one
callback, and waits a whole block for the next. Drifting interfaces pass through that worst case
again and again, so only one block of buffering keeps their delay constant. Clock-locked interfaces
need neither that block nor any resampling: each callback plays the newest frames that it can count
on.
"""

import math
from typing import NamedTuple

from dyadlink.signals import Floats
from dyadlink.streaming.audio.packet import Packet

# Interfaces whose rates differ by this fraction save nothing. Closer ones return the block in good
# time: it is slewed in more than ten times faster than the drift uses it up.
MAX_DRIFT = 80e-6
# A busy moment bends the rates that the interfaces' clocks fit, so their difference is averaged.
DRIFT_MEMORY_S = 20.0
# Until both have passed, the rates are hardly known.
SETTLE_S = 2.0
SETTLE_CALLBACKS = 160


class BlockPhase(NamedTuple):
    """How packets fall between callbacks. The default saves nothing.

    `age_s` is how long before this callback the newest packet was captured. Packets and callbacks
    line up again every `cycle_s`. With a given network delay, the last packet that a callback can
    count on has arrived some slack before it. If that slack is under `guard_s`, the drift will soon
    use it up. `half_width_s` is the resampler's, which is saved too.
    """

    age_s: float = 0.0
    cycle_s: float = 1e-9
    guard_s: float = math.inf
    half_width_s: float = 0.0

    def savings_s(self, network_s: float) -> tuple[float, float]:
        """Returns the delay to save, and the most that this one callback could save.

        `network_s` is the time within which packets arrive. The two are equal if the saving will
        last for a while, and otherwise the first is 0.
        """
        slack_s = (self.age_s - network_s) % self.cycle_s
        possible_s = self.cycle_s + self.half_width_s - slack_s
        return (possible_s if slack_s > self.guard_s else 0.0), possible_s

    def lasting_savings_s(self, networks_s: Floats) -> Floats:
        """Returns the first of `savings_s`, for each of (delays,)."""
        slacks_s = (self.age_s - networks_s) % self.cycle_s
        savings_s: Floats = self.cycle_s + self.half_width_s - slacks_s
        savings_s[slacks_s <= self.guard_s] = 0.0
        return savings_s


class BlockPhaseTracker:
    """Tracks the drift between two interfaces of one nominal rate. The callback calls `update`.

    `half_width` is the resampler's, in frames.
    """

    def __init__(self, half_width: int) -> None:
        self._half_width = half_width
        # Our frame period over the sender's, minus 1: an exponential moving average.
        self._drift = 0.0
        self._memory_s = 0.0
        self._n_callbacks = 0

    def update(self, newest: Packet, by_s: float, n_frames: int, period_s: float) -> BlockPhase:
        """Returns the phase of a callback that can use what has arrived by `by_s`."""
        block_s = n_frames * period_s
        self._n_callbacks += 1
        if self._n_callbacks < max(SETTLE_CALLBACKS, SETTLE_S / block_s):
            return BlockPhase()
        self._memory_s = min(DRIFT_MEMORY_S, self._memory_s + block_s)
        drift = period_s / newest.period_s - 1
        self._drift += (drift - self._drift) * block_s / self._memory_s
        # Blocks of different sizes line up at each multiple of their greatest common divisor.
        cycle_s = math.gcd(newest.audio.shape[1], n_frames) * newest.period_s
        guard_s = cycle_s * abs(self._drift) / MAX_DRIFT
        half_width_s = self._half_width * newest.period_s
        return BlockPhase(by_s - newest.time_s, cycle_s, guard_s, half_width_s)
