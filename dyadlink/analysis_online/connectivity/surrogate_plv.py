"""The PLV at each time shift: the surrogates that `surrogate_test` ranks a window among."""

import numpy as np

from dyadlink.analysis_online.connectivity.channel_sample import sample_channel_pairs
from dyadlink.analysis_online.connectivity.null_scale import (
    Validity,
    mask_coincidence,
    spectral_overlap,
    valid_fraction,
)
from dyadlink.analysis_online.connectivity.phasor_history import PhasorHistory
from dyadlink.analysis_online.connectivity.plv import hop_signs
from dyadlink.analysis_online.connectivity.surrogate_test import Surrogates, has_too_few_pairs
from dyadlink.signals import Floats


class SurrogatePlv:
    """The PLV of signal x, at each time shift, with the present window of signal y.

    For shift s, and a pair of channels i and j from `sample_channel_pairs`,

        C[s, i, j] = sum over the window's samples t of x_i(t - s) * conj(y_j(t))

    Rejected samples are zero. Each hop adds the samples that enter the window and subtracts those
    that leave it, which is exact because the phasors are quantised.

    Without masks, the PLV of two regions is the mean of |C| / `perfect_sum` across their pairs.
    With masks, a pair's PLV is |C| / (`perfect_sum` * f), where f is its valid fraction, and pairs
    are weighted by sqrt(f), since one with more data scatters less. With the channels' weights w,
    f = coincidence / (w_i * w_j)^2, and that weighted mean is

        mean(w_i * w_j * |C|) / (perfect_sum * sqrt(coincidence * valid_fraction))
    """

    def __init__(self, x: PhasorHistory, y: PhasorHistory) -> None:
        self._x = x
        self._y = y
        self._pairs = sample_channel_pairs(x.region_mask, y.region_mask)
        n_bands, n_groups, n_shifts, size = x.shifted().weights.shape
        n_partners = self._pairs.partners.channels.shape[1]
        # C. Its last axis is (shifts, size) flattened, so that a group is one matrix product.
        self._cross = np.zeros((n_bands, n_groups, n_partners, n_shifts * size), np.complex64)

    def step(self, age: int) -> None:
        """Moves the window on by the hop that both histories have just been given.

        `age` counts the steps since the sums began, or began again after a loss of signal.
        """
        if age == 0:
            self._cross[:] = 0
        x = self._x.shifted().entering_and_leaving
        n_bands, n_groups, n_samples, _, _ = x.shape
        y = self._y.entering_and_leaving.take(self._pairs.partners.channels, axis=1)
        signs = hop_signs(n_samples // 2, is_full=age >= self._x.n_hops)
        # (bands, groups, partners, samples) @ (bands, groups, samples, shifts * size)
        self._cross += (y.conj() * signs) @ x.reshape(n_bands, n_groups, n_samples, -1)

    def surrogates(self) -> Surrogates:
        """Returns the PLV between the regions at every shift, with x as the source."""
        x = self._x.shifted()
        y = self._y.shifted()
        y_validity = Validity(y.validity.fraction[0], y.validity.profile[0])

        total, n_pairs = self._sum_across_pairs()
        coincidence = mask_coincidence(x.validity, y_validity)
        # This NaN carries on into every field.
        coincidence[(coincidence == 0) | has_too_few_pairs(n_pairs)] = np.nan
        valid = valid_fraction(x.validity, y_validity, coincidence)
        plv = total / (n_pairs * self._x.perfect_sum * np.sqrt(coincidence * valid))
        overlap = spectral_overlap(x.autocorrelation, y.autocorrelation[0])
        return Surrogates(value=plv, null_scale=np.sqrt(overlap / valid), valid_fraction=valid)

    def _sum_across_pairs(self) -> tuple[Floats, Floats]:
        """Returns the sum of w_i * w_j * |C| across the usable pairs, and their number.

        Each is (shifts, bands, x's regions, y's regions).
        """
        x = self._x.shifted()
        x_groups, y_groups = self._pairs
        n_bands, n_groups, n_shifts, size = x.weights.shape
        # (bands, groups, y's regions, partners), and 0 outside a region
        y_weights = self._y.weights.take(y_groups.channels, axis=1)[:, :, None]
        y_weights = y_weights * y_groups.region_mask

        # Across y's channels, to (bands, groups, y's regions, shifts, size).
        across_y = (y_weights @ np.abs(self._cross)).reshape(n_bands, n_groups, -1, n_shifts, size)
        across_y *= x.weights[:, :, None]
        # Across x's channels and then the groups, to (bands, y's regions * shifts, x's regions).
        across_x = across_y.reshape(n_bands, n_groups, -1, size) @ x_groups.region_mask.mT
        total = across_x.sum(axis=1)

        # A group has as many usable pairs as usable channels of x times those of y.
        n_usable_y = (y_weights > 0).sum(axis=3, dtype=np.float32)
        n_pairs = n_usable_y.mT @ x.n_usable.reshape(n_bands, n_groups, -1)

        shape = (n_bands, len(self._y.region_mask), n_shifts, len(self._x.region_mask))
        order = (2, 0, 3, 1)
        return total.reshape(shape).transpose(order), n_pairs.reshape(shape).transpose(order)
