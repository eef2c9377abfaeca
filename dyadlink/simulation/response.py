"""The brain's response to speech: a known kernel, convolved with the envelopes of the voices."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dyadlink.simulation.conversation import Conversation

# Raised cosines as (latency_s, half_width_s, height). The troughs end short of 125 ms, so they do
# not move the peak, and the areas cancel, so steady sound gives no steady voltage.
WAVES = ((0.065, 0.045, -0.4), (0.125, 0.055, 1.0), (0.210, 0.080, -0.4625))
LENGTH_S = max(latency_s + half_width_s for latency_s, half_width_s, _ in WAVES)
# Volts a second for a full-scale envelope. It gives a held-out r near 0.3 at 1-8 Hz.
PEAK = 3.7e-3
# The convolution has a rate of its own, so that it is the same for every amplifier.
POINTS_HZ = 512


@dataclass(frozen=True)
class SpeechResponse:
    """How every brain in a conversation follows its voices."""

    conversation: Conversation
    scale: float
    suppression: float

    def kernel(self, lags_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the kernel, in volts a second for each unit of envelope."""
        kernel = np.zeros(lags_s.shape)
        for latency_s, half_width_s, height in WAVES:
            distance = np.clip((lags_s - latency_s) / half_width_s, -1, 1)
            kernel += height * (1 + np.cos(np.pi * distance)) / 2
        return self.scale * PEAK * kernel

    def at(self, person: int, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return volts where the response is largest, for a short run of rising times."""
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
