"""One comparison by one of the `other_measures`, with its surrogate test.

These measures keep no running sums. Each window, and each shift of it, is computed afresh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_online.connectivity.channel_sample import sample_channels
from dyadlink.analysis_online.connectivity.comparison_result import ComparisonResult, make_result
from dyadlink.analysis_online.connectivity.plv import MIN_VALID_FRACTION, reject_sparse_pairs
from dyadlink.analysis_online.connectivity.surrogate_test import (
    Surrogates,
    decimation,
    has_too_few_pairs,
    shifts_in_hops,
)
from dyadlink.analysis_online.hop_ring import HopRing
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats, Phasors

# Each shift costs a whole window, so the test takes only this many channels of the whole sensor
# array, and this many more of each region.
N_TESTED = 16
N_TESTED_PER_REGION = 3


class AnalyticWindow(NamedTuple):
    """A window of analytic signals. Each channel is scaled to a peak of 1, to suit float32."""

    samples: Phasors  # (..., channels, samples), zero where rejected
    valid_by_hop: Floats  # (..., channels, hops), 1 or 0

    def unshifted(self) -> "AnalyticWindow":
        """Of a window whose first axis is the shifts, returns shift 0 and keeps that axis."""
        return AnalyticWindow(self.samples[:1], self.valid_by_hop[:1])


class AnalyticWindows(NamedTuple):
    """What the value and its test need of one participant."""

    present: AnalyticWindow  # (bands, channels, ...), of all channels and samples
    shifted: AnalyticWindow  # (shifts, bands, tested channels, ...), decimated


class AnalyticHistory:
    """A participant's analytic signals: the latest window, and the past of the tested channels.

    `region_mask` is (regions, channels), and `tested_mask` is (regions, tested channels).
    """

    def __init__(self, analysis: Analysis, region_mask: Floats) -> None:
        n_bands = len(analysis.bands)
        n_channels = region_mask.shape[1]
        n_hops = analysis.window_hops
        self.region_mask = region_mask
        self._tested, self.tested_mask = sample_channels(region_mask, N_TESTED, N_TESTED_PER_REGION)
        self._decimation = decimation(analysis)
        # (shifts, hops), oldest first
        self._ages_in_windows = shifts_in_hops(analysis)[:, None] + np.arange(n_hops)[::-1]
        length = int(self._ages_in_windows.max()) + 1
        self._window = HopRing((n_bands, n_channels, n_hops, analysis.hop), np.complex64, axis=2)
        shape = (n_bands, len(self._tested), length, analysis.hop // self._decimation)
        self._past = HopRing(shape, np.complex64, axis=2)
        self._windows: AnalyticWindows | None = None  # a cache, until the next hop

    def push(self, analytic: Phasors, valid: Flags) -> None:
        """Takes (bands, channels, hop), and as (bands, channels) which are valid."""
        masked = analytic * valid[..., None]
        self._window.push(masked)
        self._past.push(masked[:, self._tested, :: self._decimation])
        self._windows = None

    def windows(self) -> AnalyticWindows:
        """Returns the latest windows. They are looked up once a hop, however many ask."""
        if self._windows is None:
            # No measure depends on the order of a window's hops, as long as both signals share it.
            present = _join_hops(self._window.unordered)
            by_shift = np.moveaxis(self._past.ago(self._ages_in_windows), 2, 0)
            self._windows = AnalyticWindows(present, _join_hops(by_shift))
        return self._windows


class WindowedEstimator:
    """Applies one of `other_measures.MEASURES` to two participants' windows."""

    def __init__(
        self,
        measure: Callable[[Phasors, Phasors], Floats],
        source: AnalyticHistory,
        target: AnalyticHistory,
    ) -> None:
        self._measure = measure
        self._source = source
        self._target = target

    def step(self, age: int) -> None:
        """Does nothing, since there is no running sum to move on."""

    def result(self) -> ComparisonResult:
        """Returns the result for the latest window."""
        source = self._source.windows()
        target = self._target.windows()
        surrogates = [
            self._surrogates(source.shifted, target.shifted.unshifted()),
            self._surrogates(source.shifted.unshifted(), target.shifted),
        ]
        values = self._measure(source.present.samples, target.present.samples)
        pairs = reject_sparse_pairs(values, _valid_in_both(source.present, target.present))
        return make_result(pairs, self._source.region_mask, self._target.region_mask, surrogates)

    def _surrogates(self, source: AnalyticWindow, target: AnalyticWindow) -> Surrogates:
        """Returns the measure at every shift of one signal, against the other unshifted.

        As for the PLV, a pair with the valid fraction f has the weight sqrt(f) in its regions'
        mean. The null scale allows for rejected samples only, and not for the spectra.
        """
        fractions = _valid_in_both(source, target)
        is_usable = fractions >= MIN_VALID_FRACTION
        weights = np.sqrt(fractions) * is_usable
        values = self._measure(source.samples, target.samples)

        n_pairs = self._sum_across_pairs(is_usable.astype(np.float32))
        total_weight = self._sum_across_pairs(weights)
        total_weight[has_too_few_pairs(n_pairs)] = np.nan
        return Surrogates(
            value=self._sum_across_pairs(values * weights) / total_weight,
            null_scale=n_pairs / total_weight,
            valid_fraction=(total_weight / n_pairs) ** 2,
        )

    def _sum_across_pairs(self, by_pair: Floats) -> Floats:
        """Sums (..., tested, tested channels) to (..., source's regions, target's regions)."""
        return np.asarray(self._source.tested_mask @ by_pair @ self._target.tested_mask.T)


def _join_hops(hops: Phasors) -> AnalyticWindow:
    """Makes a window of (..., channels, hops, samples)."""
    samples = hops.reshape(*hops.shape[:-2], -1)
    peaks = np.abs(samples).max(axis=-1, keepdims=True)
    scaled = samples * (1 / (peaks + np.finfo(np.float32).tiny))
    return AnalyticWindow(scaled, (hops[..., 0] != 0).astype(np.float32))


def _valid_in_both(source: AnalyticWindow, target: AnalyticWindow) -> Floats:
    """Returns (..., source's, target's channels): the fraction of hops that both have."""
    n_hops = source.valid_by_hop.shape[-1]
    return np.asarray(source.valid_by_hop @ target.valid_by_hop.mT / n_hops)
