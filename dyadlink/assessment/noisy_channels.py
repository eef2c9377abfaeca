"""Finds the channels that have noise in place of a head's signal, however many of them there are.

A `band` is one second's (channels, bins) spectrum from 2 Hz up, and an `rms` is (channels,).
"""

import numpy as np

from dyadlink.assessment.amplifier_noise import (
    HIGH_BINS,
    LOG_TILT_SPREAD,
    LOW_BINS,
    MAX_NOISE_V,
    has_own_white_noise,
    is_white,
    normalised,
)
from dyadlink.signals import Flags, Floats, Phasors

# The ratios are of RMS, to the median channel of the type.
NOISY_RATIO = 6.0
# A blink is as large as that, but shows in other channels too. So this much must be left once the
# most similar channel is regressed out, unless the channel is larger than any blink makes it.
UNSHARED_RATIO = 4.0
BEYOND_BLINKS_RATIO = 50.0
# Whatever came before, a median EEG channel with less RMS than this is as a head gives it.
USUAL_EEG_V = 50e-6
# Beyond that, white noise counts from a lower ratio. Rhythms and blinks are slower, muscles faster.
WHITE_RATIO = 3.0
# EEG channels over this RMS, and so many times the lower quartile, are left out of the median.
# Otherwise they would hide each other once there are many.
OUTLIER_V = 30e-6
OUTLIER_RATIO = 4.0
# A blink or an eye movement has this share of its power in the band's first bins, 2 to 8 Hz.
OCULAR_BINS = 7
OCULAR_SHARE = 0.8


def usual_rms(kind: str, rms: Floats) -> float:
    """Returns the median of channels of one type. In EEG it is that of all but the outliers."""
    if kind == "eeg" and rms.max() > OUTLIER_V:
        live = np.sort(rms[rms > MAX_NOISE_V])
        limit = max(OUTLIER_V, OUTLIER_RATIO * live[len(live) // 4])
        rms = rms[rms <= limit]
    return float(np.median(rms))


def is_white_cap(band: Phasors) -> bool:
    """Whether all channels have white noise of their own. Unlike an amplitude, it needs no unit."""
    has_bins = band.shape[1] >= HIGH_BINS.stop
    return has_bins and is_white(normalised(band)) and has_own_white_noise(band)


def stand_alone(kind: str, band: Phasors, rms: Floats, median_rms: float) -> Flags:
    """Returns (channels,): those that are far larger than the median, by a signal of their own."""
    least_unshared = np.where(rms > NOISY_RATIO * median_rms, UNSHARED_RATIO * median_rms, np.inf)
    white_rms = max(USUAL_EEG_V, WHITE_RATIO * median_rms)
    if kind == "eeg" and median_rms < USUAL_EEG_V and rms.max() > white_rms:
        large = np.flatnonzero(rms > white_rms)
        white = large[_are_white(band[large])]
        least_unshared[white] = WHITE_RATIO * median_rms
    is_large = np.asarray(np.isfinite(least_unshared))
    if not is_large.any():
        return is_large
    large = np.flatnonzero(is_large)
    unit = normalised(band)
    correlations = (unit[large] @ unit.conj().T).real  # (large, channels)
    correlations[np.arange(len(large)), large] = 0
    unshared_rms = rms[large] * np.sqrt(1 - np.minimum(1, (correlations**2).max(axis=1)))
    is_large[large] = unshared_rms > least_unshared[large]
    return np.asarray(is_large | (rms > BEYOND_BLINKS_RATIO * median_rms))


def may_be_ocular(band: Phasors, rms: Floats, median_rms: float) -> Flags:
    """Returns (channels,): those as slow as a blink, and no larger than one can be."""
    slow_rms = np.linalg.norm(band[:, :OCULAR_BINS], axis=1)
    is_slow = slow_rms**2 > OCULAR_SHARE * rms**2
    return np.asarray(is_slow & (rms <= BEYOND_BLINKS_RATIO * median_rms))


def _are_white(band: Phasors) -> Flags:
    """Returns (channels,): those with about as much power in a low bin as in a high one."""
    if band.shape[1] < HIGH_BINS.stop:
        return np.zeros(len(band), bool)
    power = abs(band) ** 2
    low = power[:, LOW_BINS].mean(axis=1)
    high = power[:, HIGH_BINS].mean(axis=1)
    return np.asarray(np.maximum(low, high) < np.exp(LOG_TILT_SPREAD) * np.minimum(low, high))
