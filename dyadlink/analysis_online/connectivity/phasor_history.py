"""One signal's recent past, as far back as the surrogate test shifts it."""

import math
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_online.connectivity import null_scale
from dyadlink.analysis_online.connectivity.channel_sample import (
    sample_shifted_channels,
    split_into_groups,
)
from dyadlink.analysis_online.connectivity.surrogate_test import decimation, shifts_in_hops
from dyadlink.analysis_online.hop_ring import HopRing
from dyadlink.analysis_online.regions import averaging_matrix
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, Flags, Floats, Phasors

# float32 holds every whole number up to 2^24. Half of that leaves room for rounding up.
MAX_SUM = 2**23
# At this radius rounding turns a phasor by 0.3 degrees at most, which no mean PLV shows.
MAX_RADIUS = 127


def quantisation_radius(n_samples: int) -> int:
    """Returns the largest radius at which a sum of `n_samples` products of phasors is exact."""
    return min(MAX_RADIUS, math.isqrt(MAX_SUM // n_samples))


def quantise(phasors: Phasors, radius: int) -> Phasors:
    """Scales unit phasors to `radius`, and rounds their real and imaginary parts to whole numbers.

    Products and sums of these are whole numbers too, which float32 holds exactly. What a running
    sum adds for a sample is therefore exactly what it later subtracts, and it never drifts.
    """
    parts = (phasors * np.float32(radius)).view(np.float32)
    return np.rint(parts).view(np.complex64)


class ShiftedWindows(NamedTuple):
    """A signal's window at every time shift. Shift 0 is the present window.

    (groups, size) are the sampled channels: see `channel_sample`.
    """

    entering_and_leaving: Phasors  # (bands, groups, 2 * samples, shifts, size)
    weights: Floats  # (bands, groups, shifts, size): see `null_scale.channel_weights`
    n_usable: Floats  # (bands, groups, shifts, regions): the channels whose weight is not 0
    validity: null_scale.Validity  # of (shifts, bands, regions)
    autocorrelation: Phasors  # (shifts, bands, regions, lags)


class PhasorHistory:
    """Keeps what `SurrogatePlv` needs of one signal, for all comparisons that the signal is in.

    That is the present window of every channel, and about 26 s of a sample of the channels. The
    phasors are decimated and quantised. What describes a window (its weights, validity and
    autocorrelation) is computed once, while it is the present one, and looked up afterwards.

    Attributes:
        region_mask: (regions, channels).
        n_hops: the hops in a window.
        length: the hops after which nothing is left of a sample.
        perfect_sum: the size of a window's sum of products for two signals with a PLV of 1.
        entering_and_leaving: (bands, channels, 2 * samples): the newest hop, and after it the hop
            that has just left the present window.
        weights: (bands, channels), in the present window.
    """

    def __init__(self, analysis: Analysis, region_mask: Floats) -> None:
        n_bands = len(analysis.bands)
        n_regions, n_channels = region_mask.shape
        n_hops = analysis.window_hops
        self._decimation = decimation(analysis)
        n_samples = analysis.hop // self._decimation
        max_lag_s = min(null_scale.MAX_LAG_S, null_scale.MAX_LAG_IN_WINDOWS * analysis.window_s)
        self._n_lags = math.ceil(max_lag_s * GRID_SFREQ / self._decimation)
        self._radius = quantisation_radius(n_hops * n_samples)
        self._shifts = shifts_in_hops(analysis)
        self._ages_in_windows = self._shifts[:, None] + np.arange(n_hops)  # (shifts, hops)

        self._sample = sample_shifted_channels(region_mask)
        self._groups = split_into_groups(self._sample)
        n_groups, size = self._groups.channels.shape
        self._averaging = averaging_matrix(region_mask)
        self._sample_averaging = averaging_matrix(self._sample.region_mask)

        self.region_mask = region_mask
        self.n_hops = n_hops
        self.length = int(self._shifts[-1]) + n_hops + 1
        self.perfect_sum = n_hops * n_samples * self._radius**2
        self.entering_and_leaving = np.zeros((n_bands, n_channels, 2 * n_samples), np.complex64)
        self.weights: Floats = np.zeros((n_bands, n_channels), np.float32)

        # The present window, of every channel.
        self._window = HopRing((n_bands, n_channels, n_hops, n_samples), np.complex64, axis=2)
        self._window_valid = HopRing((n_hops, n_bands, n_channels), bool)
        self._n_valid_hops = np.zeros((n_bands, n_channels), int)
        fractions = np.arange(n_hops + 1, dtype=np.float32) / n_hops
        self._weight_by_valid_hops = null_scale.channel_weights(fractions)

        # The past, of the sampled channels and of the regions.
        length = self.length
        shape = (n_bands, n_groups, 2 * n_samples, length, size)
        self._past_phasors = HopRing(shape, np.complex64, axis=3)
        self._past_weights = HopRing((n_bands, n_groups, length, size), np.float32, axis=2)
        self._past_valid_by_hop = HopRing((n_bands, n_regions, length), np.float32, axis=2)
        self._past_valid_fraction = HopRing((length, n_bands, n_regions), np.float32)
        shape_by_lag = (length, n_bands, n_regions, self._n_lags)
        self._past_autocorrelation = HopRing(shape_by_lag, np.complex64)
        self._shifted: ShiftedWindows | None = None  # a cache, until the next hop

    def push(self, phasors: Phasors, valid: Flags) -> None:
        """Takes (bands, channels, hop) unit phasors, zero where (bands, channels) is not valid."""
        entering = quantise(phasors[..., :: self._decimation], self._radius)
        self.entering_and_leaving = np.concatenate([entering, self._window.oldest], axis=2)
        self._window.push(entering)

        self._n_valid_hops += valid
        self._n_valid_hops -= self._window_valid.oldest
        self._window_valid.push(valid)
        self.weights = self._weight_by_valid_hops.take(self._n_valid_hops)

        grouped = self._groups.channels
        self._past_phasors.push(self.entering_and_leaving.take(grouped, axis=1).mT)
        self._past_weights.push(self.weights.take(grouped, axis=1))
        self._past_valid_by_hop.push(valid @ self._averaging.T)
        fraction = null_scale.region_valid_fraction(self.weights, self._averaging)
        self._past_valid_fraction.push(fraction)
        self._past_autocorrelation.push(self._autocorrelation())
        self._shifted = None

    def shifted(self) -> ShiftedWindows:
        """Returns the window at every shift. It is looked up once a hop, however many ask."""
        if self._shifted is None:
            self._shifted = self._look_up_shifts()
        return self._shifted

    def _autocorrelation(self) -> Phasors:
        """Returns (bands, regions, lags), of the sampled channels in the present window."""
        by_hop = self._window.unordered.take(self._sample.channels, axis=1)
        n_bands, n_sampled, _, _ = by_hop.shape
        window = by_hop.reshape(n_bands, n_sampled, -1)
        return null_scale.tapered_autocorrelation(window, self._sample_averaging, self._n_lags)

    def _look_up_shifts(self) -> ShiftedWindows:
        weights = self._past_weights.ago(self._shifts)
        is_usable = (weights > 0).astype(np.float32)
        # From (bands, regions, shifts, hops) to (shifts, bands, regions, hops).
        valid_by_hop = self._past_valid_by_hop.ago(self._ages_in_windows).transpose(2, 0, 1, 3)
        return ShiftedWindows(
            entering_and_leaving=self._past_phasors.ago(self._shifts),
            weights=weights,
            n_usable=is_usable @ self._groups.region_mask.mT,
            validity=null_scale.Validity(
                fraction=self._past_valid_fraction.ago(self._shifts),
                profile=null_scale.validity_profile(valid_by_hop),
            ),
            autocorrelation=self._past_autocorrelation.ago(self._shifts),
        )
