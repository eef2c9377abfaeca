"""The surrogate test written out slowly, pair by pair and sample by sample, in double precision.

It follows docs/methods.md for the default settings, and shares no code with the engine.
"""

import itertools
from typing import NamedTuple

import numpy as np

HOP = 16
WINDOW_HOPS = 32
DECIMATION = 4
N_LAGS = 32
# In hops: none, and then from 4.5 to 25.5 s.
SHIFTS = np.array([0, *range(36, 205, 6)])


class MaskedSignal(NamedTuple):
    """Unit phasors, and which of their hops are valid."""

    phasors: np.ndarray  # (bands, channels, samples)
    valid: np.ndarray  # (bands, channels, hops)


class DirectSurrogates(NamedTuple):
    """Each field is (shifts,)."""

    plv: np.ndarray
    null_scale: np.ndarray
    valid_fraction: np.ndarray


def list_pairs(sample, shifted_region=0, other_region=0):
    """The (shifted, other) channels in a result of `sample_channel_pairs`, for two regions."""
    pairs = []
    for group in range(len(sample.shifted.channels)):
        in_shifted = sample.shifted.region_mask[group, shifted_region] > 0
        in_other = sample.partners.region_mask[group, other_region] > 0
        shifted = sample.shifted.channels[group, in_shifted].tolist()
        pairs += itertools.product(shifted, sample.partners.channels[group, in_other].tolist())
    return pairs


def window(signal, band, shift):
    """(channels, samples) of the window that ended `shift` hops ago, zero where it is rejected."""
    masked = signal.phasors[band] * np.repeat(signal.valid[band], HOP, axis=1)
    stop = masked.shape[1] - shift * HOP
    return masked[:, stop - WINDOW_HOPS * HOP : stop : DECIMATION]


def spectral_overlap(x, y):
    """The inner product of two windows' circular autocorrelations, under a triangular taper."""
    total = 0
    for lag in range(1 - N_LAGS, N_LAGS):
        r_x, r_y = (np.vdot(np.roll(z, lag, axis=1), z) / np.vdot(z, z) for z in (x, y))
        total += (1 - abs(lag) / N_LAGS) * r_x * np.conj(r_y)
    return total.real


def surrogates(shifted, other, band, pairs=None):
    """The mean PLV across `pairs` (by default all), with the first signal at each shift."""
    y = window(other, band, 0)
    pairs = pairs or list(itertools.product(range(shifted.valid.shape[1]), range(len(y))))
    rows = []
    for shift in SHIFTS:
        x = window(shifted, band, shift)
        plvs = []
        weights = []
        for i, j in pairs:
            if min(np.count_nonzero(x[i]), np.count_nonzero(y[j])) < len(x[i]) / 2:
                continue
            products = x[i] * np.conj(y[j])
            n_valid = np.count_nonzero(products)
            plvs.append(abs(products.sum()) / n_valid)
            weights.append(np.sqrt(n_valid / len(products)))
        if plvs:
            fraction = np.mean(weights) ** 2
            null_scale = np.sqrt(spectral_overlap(x, y) / fraction)
            rows.append((np.average(plvs, weights=weights), null_scale, fraction))
        else:
            rows.append((np.nan, np.nan, np.nan))
    return DirectSurrogates(*np.transpose(rows))


def chance_and_p(directions):
    """From the results of `surrogates` with each signal shifted in turn."""
    levels = []
    n_reaching = 0
    for one in directions:
        for shift in range(1, len(SHIFTS)):
            if one.valid_fraction[shift] >= 0.4:
                level = one.plv[shift] * one.null_scale[0] / one.null_scale[shift]
                levels.append(level)
                n_reaching += level >= one.plv[0]
    return np.mean(levels), (n_reaching + 1) / (len(levels) + 1)
