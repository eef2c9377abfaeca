"""The measurement model of a peer's clock, for each direction of the network path.

The state is x = [phase, rate, delay out, delay back]. No one-way delay is negative, so a probe's
way out gives an upper bound on the clock offset, and its way back a lower bound:

    upper bound = phase + delay out
    lower bound = phase - delay back

Only changes of the phase mean anything, since which part of a round trip belongs to which
direction cannot be measured. Queueing only ever adds delay, so each group of probes yields one
measurement for each direction: that of its quickest probe.
"""

import math
from collections import deque

import numpy as np

from dyadlink.signals import Floats

# The indices of the state. The rate is in seconds per second, and the others in seconds.
PHASE, RATE, OUT, BACK = range(4)
N_STATES = 4

# No delay is trusted to better than a thread's wake-up time.
MIN_NOISE_S = 5e-6
# The noise has two estimates, and the larger counts. The first is the mean spacing of this many of
# a group's quickest delays: under exponential queueing, that is the scatter of the quickest.
N_SPACINGS = 8
# The median of such spacings is a little below their mean.
SPACING_MARGIN = 1.1
# The second is the change of the quickest delay from group to group. Under exponential queueing,
# the smaller three quarters of those changes average this many standard deviations.
TRIMMED_MEAN_SIGMAS = 0.54
# Fewer changes than this make no usable mean.
MIN_CHANGES = 5
# Both look back over this many groups. A median forgets congestion in half of them.
HISTORY_GROUPS = 25
# A group whose own spacing is this many times the usual noise met a queue, and counts by that.
NOISY_GROUP_RATIO = 2.5
# The quiet noise is the least usual noise so far. It is kept once it rests on this many changes,
MIN_QUIET_CHANGES = 8
# and may grow by this factor in a group, so that lasting congestion becomes the new normal.
QUIET_GROWTH = 1.01
# With this many times its quiet noise a direction is congested, and has no steady least delay.
CONGESTION_RATIO = 3.0
# Even without congestion the least delay creeps, by this fraction of its noise in a group.
CREEP_FRACTION = 0.03


class PathDirection:
    """One direction of the path: its latest measurement, and the noise of its measurements.

    `index` is OUT or BACK. The measurement is `measured_s` = `row` @ state + noise.
    """

    def __init__(self, index: int) -> None:
        self.index = index
        self.sign = 1.0 if index == OUT else -1.0
        self.row = np.zeros(N_STATES)
        self.row[PHASE] = self.sign
        self.row[index] = 1
        self.measured_s = 0.0
        # Standard deviations: of the latest measurement, of recent ones, and without congestion.
        self.noise_s = 0.0
        self.usual_noise_s = 0.0
        self.quiet_noise_s = math.inf
        self._spacings_s: deque[float] = deque(maxlen=HISTORY_GROUPS)
        self._changes_s: deque[float] = deque(maxlen=HISTORY_GROUPS)
        self._last: tuple[float, float] | None = None  # the last quickest probe's time and bound

    def measure(self, times_s: Floats, bounds_s: Floats, at_s: float, rate: float) -> None:
        """Measures a group of probes, for the state at `at_s`.

        `times_s` and `bounds_s` are (probes,): upper bounds for OUT, and lower bounds for BACK.
        """
        # The one-way delays, but for a constant.
        delays_s = self.sign * (bounds_s - rate * (times_s - at_s))
        order = delays_s.argsort()
        time_s = float(times_s[order[0]])
        bound_s = float(bounds_s[order[0]])
        self.measured_s = self.sign * bound_s
        self.row[RATE] = self.sign * (time_s - at_s)

        if self._last is not None:
            last_time_s, last_bound_s = self._last
            self._changes_s.append(abs(bound_s - last_bound_s - rate * (time_s - last_time_s)))
        self._last = (time_s, bound_s)
        n_spacings = min(N_SPACINGS, len(order) - 1)
        width_s = float(delays_s[order[n_spacings]] - delays_s[order[0]])
        self._update_noise(width_s / max(1, n_spacings))

    def _update_noise(self, spacing_s: float) -> None:
        self._spacings_s.append(spacing_s)
        n_changes = len(self._changes_s) * 3 // 4
        median_spacing_s = sorted(self._spacings_s)[len(self._spacings_s) // 2]
        # The margin is wider while there are few groups.
        by_spacing_s = median_spacing_s * (SPACING_MARGIN + 1 / (1 + n_changes))
        by_change_s = 0.0
        if n_changes >= MIN_CHANGES:
            smaller_s = sorted(self._changes_s)[:n_changes]
            by_change_s = sum(smaller_s) / (TRIMMED_MEAN_SIGMAS * n_changes)
        self.usual_noise_s = max(MIN_NOISE_S, by_spacing_s, by_change_s)

        is_noisy_group = spacing_s > NOISY_GROUP_RATIO * self.usual_noise_s
        self.noise_s = spacing_s if is_noisy_group else self.usual_noise_s
        if n_changes >= MIN_QUIET_CHANGES:
            self.quiet_noise_s = min(self.quiet_noise_s * QUIET_GROWTH, self.usual_noise_s)
        else:
            self.quiet_noise_s = self.usual_noise_s

    def forget_noise(self, keep_groups: int) -> None:
        """Forgets the spacings of all but the last groups."""
        self._spacings_s = deque(list(self._spacings_s)[-keep_groups:], HISTORY_GROUPS)

    @property
    def congestion_s(self) -> float:
        """The part of the noise that is due to congestion."""
        return max(0.0, self.noise_s - CONGESTION_RATIO * self.quiet_noise_s)

    def process_noise_s(self, other: "PathDirection") -> float:
        """Returns how far this direction's least delay may move from one group to the next."""
        congestion_s = self.congestion_s
        # Beside a congested direction, this one is trusted with the clock only if far quieter.
        if CONGESTION_RATIO * self.noise_s > other.noise_s:
            congestion_s = max(congestion_s, other.congestion_s)
        return CREEP_FRACTION * self.noise_s + congestion_s
