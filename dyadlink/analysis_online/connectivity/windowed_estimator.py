"""Gives the optional measures their windows, their masks and their chance level."""

from collections.abc import Callable

import numpy as np

from dyadlink.analysis_online.connectivity import surrogate_test
from dyadlink.analysis_online.connectivity.plv import MIN_SHARE, masked
from dyadlink.analysis_online.connectivity.plv_estimator import ComparisonResult, summarise
from dyadlink.analysis_online.regions import sample
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats, Phasors

# These measures keep no running sums, so each shift costs a whole window. The test therefore takes
# this many channels from all over the head, and this many more from each region.
TESTED = 16
TESTED_IN_REGION = 3


class Amplitudes:
    """A brain's analytic signals: the latest window, and some channels' windows at every shift."""

    def __init__(self, analysis: Analysis, members: Floats) -> None:
        self.members = members
        n_bands = len(analysis.bands)
        hops = analysis.window_hops
        hop = analysis.hop
        self._stride = surrogate_test.stride(analysis)
        self._tested, self.tested_members = sample(members, TESTED, TESTED_IN_REGION)
        self._back = surrogate_test.shifts(analysis)[:, None] + np.arange(hops)[::-1]
        self.length = int(self._back.max()) + 1
        self._window = np.zeros((n_bands, members.shape[1], hops, hop), np.complex64)
        shape = (n_bands, len(self._tested), self.length, hop // self._stride)
        self._history = np.zeros(shape, np.complex64)
        self._count = 0

    def push(self, analytic: Phasors, used: Flags) -> None:
        self._count += 1
        masked = analytic * used[..., None]
        self._window[:, :, self._count % self._window.shape[2]] = masked
        self._history[:, :, self._count % self.length] = masked[:, self._tested, :: self._stride]

    def gather(self) -> None:
        """No measure depends on the order of a window's hops, as long as both sides share it."""
        self.window, self.used = _laid_out(self._window)
        shifted = self._history.take((self._count - self._back) % self.length, axis=2)
        self.shifted, self.shifted_used = _laid_out(shifted.transpose(2, 0, 1, 3, 4))


class WindowedEstimator:
    def __init__(
        self, measure: Callable[[Phasors, Phasors], Floats], source: Amplitudes, target: Amplitudes
    ) -> None:
        self._measure = measure
        self._source = source
        self._target = target

    def step(self, age: int) -> None:
        """Each window is worked out afresh."""

    def result(self) -> ComparisonResult:
        source = self._source
        target = self._target
        tests = np.stack([self._test(slice(None), slice(1)), self._test(slice(1), slice(None))], 1)
        values = self._measure(source.window, target.window)
        matrix = masked(values, _shares(source.used, target.used))
        return summarise(matrix, source.members, target.members, tests)

    def _test(self, ours: slice, theirs: slice) -> Floats:
        """What `judge` takes, as (3, bands, regions, regions, shifts)."""
        source = self._source
        target = self._target
        shares = _shares(source.shifted_used[ours], target.shifted_used[theirs])
        known = shares >= MIN_SHARE
        roots = np.sqrt(shares) * known
        values = self._measure(source.shifted[ours], target.shifted[theirs])
        each = np.array([values * roots, roots, known])
        total, root, pairs = source.tested_members @ each @ target.tested_members.T
        root[2 * pairs <= pairs[:1]] = np.nan
        return np.moveaxis(np.array([total / root, pairs / root, (root / pairs) ** 2]), 1, -1)


def _laid_out(hops: Phasors) -> tuple[Phasors, Floats]:
    """For (..., hops, samples): windows with a peak of 1, and which of their hops are there."""
    windows = hops.reshape(*hops.shape[:-2], -1)
    peaks = np.abs(windows).max(axis=-1, keepdims=True)
    scaled = windows * (1 / (peaks + np.finfo(np.float32).tiny))
    return scaled, (hops[..., 0] != 0).astype(np.float32)


def _shares(one: Floats, other: Floats) -> Floats:
    return np.asarray(one @ other.mT / one.shape[-1])
