"""An auditory evoked response, set off by the sound itself."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

N100_S = 0.1
N100_V = 10e-6
# P1, N1 and P2 as raised cosines: (seconds from the N100, half width, height). They do not
# overlap, so the trough lies exactly where it is planted.
WAVES = ((-0.055, 0.015, 0.2), (0.0, 0.04, -1.0), (0.09, 0.05, 0.5))
# A sound begins where it passes this share of full scale after this long a silence.
THRESHOLD = 3e-4
SILENCE_S = 0.1
REMEMBERED = 256


class EvokedListener:
    """It is told of no marker and no schedule."""

    def __init__(self, latency_s: float = N100_S) -> None:
        self._latency_s = latency_s
        self._onsets_s: deque[float] = deque(maxlen=REMEMBERED)
        self._sounded_s = -np.inf
        self.known_until_s = -np.inf

    def hear(self, sound: NDArray[np.floating], times_s: NDArray[np.floating]) -> None:
        """Takes the next frames at the ear, and the time at which each really got there."""
        loud_s = times_s[np.abs(sound) > THRESHOLD]
        if len(loud_s):
            self._onsets_s.extend(loud_s[np.diff(loud_s, prepend=self._sounded_s) > SILENCE_S])
            self._sounded_s = float(loud_s[-1])
        # No sound that is still to come can change the response before this.
        self.known_until_s = float(times_s[-1]) + self._latency_s + WAVES[0][0] - WAVES[0][1]

    def response(self, times_s: NDArray[np.floating]) -> NDArray[np.float64]:
        """Return volts where the response is largest, for a run of rising times."""
        peaks_s = np.array(self._onsets_s) + self._latency_s
        peaks_s = peaks_s[(peaks_s > times_s[0] - 1) & (peaks_s < times_s[-1] + 1)]
        volts = np.zeros(len(times_s))
        for at_s, half_width_s, height in WAVES:
            distance = np.clip((times_s - peaks_s[:, None] - at_s) / half_width_s, -1, 1)
            volts += N100_V * height * (1 + np.cos(np.pi * distance)).sum(axis=0) / 2
        return volts
