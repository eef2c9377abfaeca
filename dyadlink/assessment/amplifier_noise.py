"""Tells EEG from the noise of an amplifier that has no cap on it, or whose inputs are shorted."""

import math

import numpy as np

from dyadlink.signals import Phasors

# Such noise is small, white, and each channel's own. Faint EEG is at most two of the three.
MAX_NOISE_V = 2e-6
# In a spectrum that begins at 2 Hz: 2 to 13 Hz, and 14 to 30 Hz.
LOW_BINS = slice(0, 12)
HIGH_BINS = slice(12, 29)
# The power in a low bin over that in a high one. It is 1 in white noise, and 2 to 50 in EEG.
MAX_TILT = 1.5
# In one second of one channel, the tilt's logarithm is within this of its mean 19 times in 20.
LOG_TILT_SPREAD = 1.0
# From so many channels on, what they have in common can be taken out.
MANY_CHANNELS = 8
# The mean squared correlation of a channel with the next. Chance gives 0.03 to 0.05.
MAX_SHARED = 0.1


def is_amplifier_noise(band: Phasors, median_rms: float) -> bool:
    """Takes a second's (channels, bins) spectrum from 2 Hz up, and its median RMS in volts."""
    return median_rms <= MAX_NOISE_V and has_own_white_noise(band)


def has_own_white_noise(band: Phasors) -> bool:
    """Whether the channels have only that, apart from what they all have."""
    n_channels, n_bins = band.shape
    if n_bins < HIGH_BINS.stop:
        return False
    if n_channels < MANY_CHANNELS:
        return is_white(normalised(band))
    # The reference's noise is in every channel. One bad channel would spoil the mean.
    common = np.median(band.real, axis=0) + 1j * np.median(band.imag, axis=0)
    own = normalised(band - common)
    correlations = (own[1:] * own[:-1].conj()).real.sum(axis=1)
    return is_white(own) and bool(np.mean(correlations**2) < MAX_SHARED)


def is_white(band: Phasors) -> bool:
    power = abs(band) ** 2
    max_tilt = MAX_TILT * math.exp(LOG_TILT_SPREAD / math.sqrt(len(band)))
    return bool(power[:, LOW_BINS].mean() < max_tilt * power[:, HIGH_BINS].mean())


def normalised(band: Phasors) -> Phasors:
    rms = np.linalg.norm(band, axis=1, keepdims=True)
    return np.asarray(band / np.where(rms > 0, rms, 1))
