"""How large a PLV is by chance, given the masks and the spectra of its two windows.

The PLV of unrelated signals falls as one over the root of the number of independent samples. That
number is proportional to the fraction of samples that are valid, and inversely proportional to the
overlap of the two spectra (Bartlett's formula for the variance of a cross-correlation). So

    null_scale = sqrt(spectral_overlap / valid_fraction)

The first functions here describe one signal's window, region by region. The rest combine two such
descriptions, x and y, as (..., x's regions, y's regions). Leading axes are broadcast.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from dyadlink.analysis_online.connectivity.plv import MIN_VALID_FRACTION
from dyadlink.signals import Floats, Phasors

# Autocorrelations are taken to this lag, or to this fraction of a shorter window.
MAX_LAG_S = 1.0
MAX_LAG_IN_WINDOWS = 0.25
_TINY = np.finfo(np.float32).tiny


class Validity(NamedTuple):
    """How much of one signal's window is valid (not rejected), and when."""

    fraction: Floats  # (..., regions): see `region_valid_fraction`
    profile: Floats  # (..., regions, hops): see `validity_profile`


def channel_weights(fractions: Floats) -> Floats:
    """Returns 1 / sqrt(f) for a channel with the valid fraction f, or 0 if that is too small.

    A sum of unrelated phasors grows as the root of their number. With this weight, a channel's sum
    is as large by chance as that of a whole window.
    """
    is_usable = fractions >= MIN_VALID_FRACTION
    return np.asarray(is_usable / np.sqrt(np.maximum(fractions, MIN_VALID_FRACTION)))


def region_valid_fraction(weights: Floats, averaging: Floats) -> Floats:
    """Returns (..., regions): the one valid fraction that stands for a region's usable channels.

    It is the fraction whose weight is the mean of theirs: f = 1 / mean(w)^2 across the channels
    with w > 0, and 0 if there is none. `weights` is (..., channels), from `channel_weights`, and
    `averaging` is (regions, channels).
    """
    usable = (weights > 0) @ averaging.T
    return np.asarray((usable / (weights @ averaging.T + _TINY)) ** 2)


def validity_profile(valid_by_hop: Floats) -> Floats:
    """Returns when in a window a region was valid, scaled to a mean of 1 (or all 0).

    `valid_by_hop` is (..., hops): the fraction of the region's channels that each hop has.
    """
    n_hops = valid_by_hop.shape[-1]
    next_to_nothing = 1e-9  # far less than one channel in one hop
    totals = valid_by_hop.sum(axis=-1, keepdims=True) + next_to_nothing
    return np.asarray(valid_by_hop * (n_hops / totals))


def tapered_autocorrelation(window: Phasors, averaging: Floats, n_lags: int) -> Phasors:
    """Returns (..., regions, lags): each region's autocorrelation, ready for `spectral_overlap`.

    `window` is (..., channels, samples) of quantised phasors, and `averaging` is (regions,
    channels). The autocorrelation r(k) is circular, so the window may be rotated. It is computed
    from the region's mean power spectrum, and r(0) = 1. The result is r(k) * sqrt(taper(k)).
    """
    magnitudes = np.abs(fft.fft(window))
    autocovariance = fft.ifft(averaging @ (magnitudes * magnitudes))[..., :n_lags]
    # The power of an empty window is 0, and that of any other is far above 1.
    power = np.maximum(autocovariance[..., :1].real, 1)
    return np.asarray(autocovariance / power * _root_taper(n_lags))


@cache
def _root_taper(n_lags: int) -> Floats:
    """Returns the root of a triangular (Bartlett) taper, which keeps the overlap from going
    negative. Every lag but 0 counts twice, since it stands for its negative too."""
    lags = np.arange(n_lags, dtype=np.float32)
    multiplicity = np.where(lags == 0, 1, 2)
    return np.asarray(np.sqrt(multiplicity * (1 - lags / n_lags)), dtype=np.float32)


def spectral_overlap(x: Phasors, y: Phasors) -> Floats:
    """Returns the overlap of two spectra, from two results of `tapered_autocorrelation`.

        overlap = sum over |k| < K of (1 - |k| / K) * r_x(k) * conj(r_y(k))

    It is 1 if either signal is white, K if both are the same pure tone, and near 0 if they share
    no frequency.
    """
    # Re(a * conj(b)) is the dot product of a's and b's real and imaginary parts.
    overlap = x.view(np.float32) @ y.view(np.float32).mT
    return np.asarray(np.maximum(overlap, _TINY))


def mask_coincidence(x: Validity, y: Validity) -> Floats:
    """Returns how many more samples two windows share than if their masks were independent.

        coincidence = mean over hops h of profile_x(h) * profile_y(h)

    It is 1 if either has no rejected hop, above 1 if both lost the same hops, and 0 if they have no
    hop in common.
    """
    n_hops = x.profile.shape[-1]
    return np.asarray(x.profile @ y.profile.mT / n_hops)


def valid_fraction(x: Validity, y: Validity, coincidence: Floats) -> Floats:
    """Returns the fraction of a window's samples that are valid in both signals.

        valid_fraction = fraction_x * fraction_y * coincidence

    `coincidence` is from `mask_coincidence`. This is exact if all channels of a region share their
    mask. Otherwise it stands in for counting the samples of every pair at every shift.
    """
    return np.asarray(coincidence * (x.fraction[..., :, None] * y.fraction[..., None, :]))
