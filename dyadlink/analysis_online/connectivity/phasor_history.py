"""What one side was like at each of the shifts that the chance level looks back to."""

import math

import numpy as np
from scipy import fft

from dyadlink.analysis_online.connectivity import surrogate_test
from dyadlink.analysis_online.connectivity.plv import MIN_SHARE
from dyadlink.analysis_online.regions import sample
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, Flags, Floats, Phasors

GROUP = 8
# The channels whose past is kept, of a whole head and of each region.
KEPT = 32
KEPT_IN_REGION = 8
# Phasors are rounded to whole numbers, so small that single precision holds every sum exactly.
# These sums can therefore run for ever without drifting.
MAX_SUM = 2**23
# Two signals that keep to the same frequencies stay in step longer by chance. How much longer shows
# in their autocorrelations, which are taken this far, or to a quarter of a shorter window.
REGULARITY_S = 1.0
_TINY = np.finfo(np.float32).tiny


class PhasorHistory:
    """One side's phasors and masks at every shift. `members` is (regions, channels).

    Complex numbers are held as their two parts: for matrices this thin, real products are four
    times as quick.
    """

    def __init__(self, analysis: Analysis, members: Floats) -> None:
        self.members = members
        self.hops = analysis.window_hops
        self._shifts = surrogate_test.shifts(analysis)
        self._stride = surrogate_test.stride(analysis)
        n_bands = len(analysis.bands)
        (n_regions, n_channels) = members.shape
        self.samples = analysis.hop // self._stride
        self.unit = min(127, math.isqrt(MAX_SUM // (self.hops * self.samples)))
        self.length = int(self._shifts[-1]) + self.hops + 1
        self._count = 0

        kept, kept_members = sample(members, KEPT, KEPT_IN_REGION)
        groups = math.ceil(len(kept) / GROUP)
        size = min(GROUP, len(kept))
        # Spare places in the last group belong to no region.
        self._kept = np.resize(kept, (groups, size))
        spare = [(0, groups * size - len(kept)), (0, 0)]
        self.grouped_members = np.pad(kept_members.T, spare).reshape(groups, size, n_regions)

        self._to_kept_mean = (kept_members / kept_members.sum(axis=1, keepdims=True)).astype(
            np.float32
        )
        self._kept_once = kept
        self._phasors = np.zeros((n_bands, n_channels, self.hops, self.samples), np.complex64)
        # The newest hop, and after it the one that has just left the window.
        self.newest = np.zeros((n_bands, n_channels, 2 * self.samples), np.complex64)
        self._used = np.zeros((self.hops, n_bands, n_channels), bool)
        self._in_window = np.zeros((n_bands, n_channels), int)
        self._region_shares = np.zeros((n_bands, n_regions, self.length), np.float32)
        self._to_shares = (members / members.sum(axis=1, keepdims=True)).T
        # By the number of hops used: what makes a channel's sum count as much, by chance, as that
        # of a whole window.
        shares = np.arange(self.hops + 1, dtype=np.float32) / self.hops
        self._weight_of = (shares >= MIN_SHARE) / np.sqrt(np.maximum(shares, MIN_SHARE))

        self._ends = np.zeros((n_bands, groups, 4 * self.samples, self.length, size), np.int8)
        self._weights = np.zeros((n_bands, groups, self.length, size), np.float32)
        self._back = self._shifts[:, None] + np.arange(self.hops)
        self._shares = np.zeros((n_bands, self.length, n_regions), np.float32)
        n_lags = math.ceil(min(REGULARITY_S, analysis.window_s / 4) * GRID_SFREQ / self._stride)
        lags = np.arange(n_lags, dtype=np.float32)
        # Negative lags mirror the others. Tapered, the spectra behind these are never negative.
        self._taper = np.sqrt(np.where(lags, 2, 1) * (1 - lags / n_lags)).astype(np.float32)
        self._rhythms = np.zeros((n_bands, self.length, n_regions, n_lags), np.complex64)
        self.gather()

    def push(self, phasors: Phasors, used: Flags) -> None:
        """Takes (bands, channels, hop), which is zero where (bands, channels) is not `used`."""
        self._count += 1
        slot = self._count % self.hops
        now = self._count % self.length
        thinned = phasors[..., :: self._stride] * np.float32(self.unit)
        rounded = np.rint(thinned.view(np.float32)).view(np.complex64)
        self.newest = np.concatenate([rounded, self._phasors[:, :, slot]], axis=2)
        self._phasors[:, :, slot] = rounded
        self._ends[:, :, :, now] = self.newest.take(self._kept, axis=1).view(np.float32).mT

        self._in_window += used
        self._in_window -= self._used[slot]
        self._used[slot] = used
        self.weight = self._weight_of.take(self._in_window)
        self._weights[:, :, now] = self.weight.take(self._kept, axis=1)
        known = (self.weight > 0) @ self._to_shares
        weight = self.weight @ self._to_shares
        self._shares[:, now] = (known / (weight + _TINY)) ** 2
        self._region_shares[..., now] = used @ self._to_shares
        self._rhythms[:, now] = self._autocorrelation() * self._taper

    def _autocorrelation(self) -> Phasors:
        """Of each region's channels in this window, taken as a circle: (bands, regions, lags)."""
        window = self._phasors.take(self._kept_once, axis=1)
        spectra = np.abs(fft.fft(window.reshape(*window.shape[:2], -1), overwrite_x=True))
        lagged = fft.ifft(self._to_kept_mean @ (spectra * spectra))[..., : len(self._taper)]
        return np.asarray(lagged / np.maximum(lagged[..., :1].real, 1))

    def gather(self) -> None:
        """Lays out the history by shift, once for all that compare with it."""
        slots = (self._count - self._shifts) % self.length
        ends = self._ends.take(slots, axis=3).astype(np.float32)
        self.ends = ends.reshape(*ends.shape[:3], -1)
        self.weights = self._weights.take(slots, axis=2)
        self.counts = (self.weights > 0).astype(np.float32) @ self.grouped_members
        # Each hop's share of a region's channels, over that of its window.
        back = self._count % self.length - self._back
        shares = self._region_shares.take(back, axis=2).swapaxes(1, 2)
        self.presence = shares * (self.hops / (shares.sum(axis=3, keepdims=True) + 1e-9))
        self.rhythms = self._rhythms.take(slots, axis=1).view(np.float32)
        self.shares = self._shares.take(slots, axis=1)
