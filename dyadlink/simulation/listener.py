"""A simulated auditory evoked response (P1, N1, P2), set off by the audio itself."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from dyadlink.simulation.response import Wave

N100_S = 0.1
N100_V = 10e-6
# P1, N1 and P2, with latencies counted from the N100. They do not overlap, so the trough lies
# exactly where it is planted.
WAVES = (Wave(-0.055, 0.015, 0.2), Wave(0.0, 0.04, -1.0), Wave(0.09, 0.05, 0.5))
# No wave extends this far from the N100.
MAX_EXTENT_S = 1.0
# A sound begins where it passes this fraction of full scale, after this long a silence.
THRESHOLD = 3e-4
SILENCE_S = 0.1
# Bounds the memory. With `SILENCE_S` between them, these are the last 25 s at least.
MAX_ONSETS = 256


class EvokedListener:
    """Finds the onsets in the audio at a simulated ear, and responds to each after `latency_s`.

    It knows of no marker and no schedule, so it is an independent truth for a calibration.
    `known_until_s` is the time up to which no audio that is still to come can change the response.
    """

    def __init__(self, latency_s: float = N100_S) -> None:
        self._latency_s = latency_s
        self._onsets_s: deque[float] = deque(maxlen=MAX_ONSETS)
        self._last_loud_s = -np.inf
        self.known_until_s = -np.inf

    def hear(self, sound: NDArray[np.floating], times_s: NDArray[np.floating]) -> None:
        """Takes the next (frames,) at the ear, and the time at which each really got there."""
        loud_s = times_s[np.abs(sound) > THRESHOLD]
        if len(loud_s):
            follows_silence = np.diff(loud_s, prepend=self._last_loud_s) > SILENCE_S
            self._onsets_s.extend(loud_s[follows_silence])
            self._last_loud_s = float(loud_s[-1])
        first_wave = WAVES[0]
        earliest_peak_s = float(times_s[-1]) + self._latency_s + first_wave.latency_s
        self.known_until_s = earliest_peak_s - first_wave.half_width_s

    def response(self, times_s: NDArray[np.floating]) -> NDArray[np.float64]:
        """Returns volts at the electrode where the response is largest, for ascending times."""
        n100s_s = np.array(self._onsets_s) + self._latency_s
        is_near = (n100s_s > times_s[0] - MAX_EXTENT_S) & (n100s_s < times_s[-1] + MAX_EXTENT_S)
        lags_s = times_s - n100s_s[is_near, None]  # (onsets, times)
        volts = np.zeros(len(times_s))
        for wave in WAVES:
            volts += N100_V * wave.height * wave.shape(lags_s).sum(axis=0)
        return volts
