"""The brain's response to speech: a known kernel, convolved with the envelopes of the voices."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.simulation.conversation import TurnTaking


class Wave(NamedTuple):
    """One deflection of a response: a raised cosine."""

    latency_s: float
    half_width_s: float
    height: float

    def shape(self, lags_s: NDArray[np.floating]) -> NDArray[np.float64]:
        """Returns 1 at the wave's latency, falling to 0 at a half width from it."""
        distance = np.clip((lags_s - self.latency_s) / self.half_width_s, -1, 1)
        return np.asarray((1 + np.cos(np.pi * distance)) / 2)


# The troughs end short of 125 ms, so they do not move the peak. The areas cancel, so a steady sound
# causes no steady voltage.
WAVES = (Wave(0.065, 0.045, -0.4), Wave(0.125, 0.055, 1.0), Wave(0.210, 0.080, -0.4625))
LENGTH_S = max(wave.latency_s + wave.half_width_s for wave in WAVES)
# For a full-scale envelope. It makes the held-out r about 0.3 at 1-8 Hz.
PEAK_V_PER_S = 3.7e-3
# The convolution has a rate of its own, so that it is the same for every amplifier.
POINTS_HZ = 512


@dataclass(frozen=True)
class SpeechResponse:
    """The planted TRF: how every brain in a conversation follows its voices.

    `scale` multiplies it. `suppression` is 1 for no response to one's own voice, and 0 for the same
    as to the others'.
    """

    conversation: TurnTaking
    scale: float
    suppression: float

    def kernel(self, lags_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns the kernel, in volts a second for each unit of envelope."""
        kernel = np.zeros(lags_s.shape)
        for wave in WAVES:
            kernel += wave.height * wave.shape(lags_s)
        return self.scale * PEAK_V_PER_S * kernel

    def at(self, person: int, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns volts at the electrode where it is largest, for a few ascending times."""
        n_lags = math.ceil(LENGTH_S * POINTS_HZ)
        first = math.floor(times_s[0] * POINTS_HZ)
        last = math.ceil(times_s[-1] * POINTS_HZ)
        points_s = np.arange(first - n_lags, last + 1) / POINTS_HZ
        drive = np.zeros(len(points_s))
        for speaker in range(self.conversation.n_people):
            weight = 1 - self.suppression if speaker == person else 1.0
            if weight:
                drive += weight * self.conversation.envelope(speaker, points_s)
        weights = self.kernel(np.arange(n_lags + 1) / POINTS_HZ) / POINTS_HZ
        return np.interp(times_s, points_s[n_lags:], np.convolve(drive, weights, "valid"))
