"""Running means that skip missing values, in constant memory."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dyadlink.signals import Floats


class NanMean:
    """The element-wise mean of arrays of one shape, as `np.nanmean(arrays, axis=0)` gives it.

    An element that was NaN in every array has the mean NaN.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._totals: Floats = np.zeros(shape)
        # An array with no NaN is counted once, and not for each element, which saves most of the
        # work. The other arrays' counts have the shape of the totals, from the first such array on.
        self._n_complete = 0
        self._partial_counts: Floats | None = None

    def add(self, values: Floats) -> None:
        is_missing = np.isnan(values)
        if is_missing.any():
            self._totals += np.where(is_missing, 0, values)
            self._count(~is_missing)
        else:
            self._totals += values
            self._n_complete += 1

    def add_mean(self, mean: Floats, counts: Floats) -> None:
        """Adds the arrays behind another mean, of which `counts` had each element."""
        self._totals += np.nan_to_num(mean) * counts
        self._count(counts)

    def widen(self, size: int) -> None:
        """Lengthens the last axis to `size`. The new elements count as missing so far."""
        self._partial_counts = _widened(self.counts(), size)
        self._n_complete = 0
        self._totals = _widened(self._totals, size)

    def counts(self) -> Floats:
        """Returns how many arrays had each element."""
        counts = np.full(self._totals.shape, self._n_complete, np.float32)
        if self._partial_counts is not None:
            counts += self._partial_counts
        return counts

    def mean(self, part: slice = slice(None)) -> Floats:
        """Returns the means so far, or only a `part` of their last axis."""
        counts: Floats | int = self._n_complete
        if self._partial_counts is not None:
            counts = self._partial_counts[..., part] + self._n_complete
        return _divide(self._totals[..., part], counts)

    def _count(self, counts: Floats) -> None:
        if self._partial_counts is None:
            # Single precision counts exactly up to 16 million.
            self._partial_counts = np.zeros(self._totals.shape, np.float32)
        self._partial_counts += counts


class BinnedMean:
    """A time course of any length, as element-wise means in at most `n_bins` bins of equal width.

    Time is a whole number of steps from 0, and a bin is `bin_width` steps wide. When a value falls
    beyond the last bin, neighbouring bins are joined and the width doubles. NaN is skipped.
    """

    def __init__(
        self,
        n_bins: int,
        shape: tuple[int, ...],
        bin_width: int = 1,
        dtype: DTypeLike = np.float64,
    ) -> None:
        if n_bins % 2:
            raise ValueError("Bins are joined in pairs, so their number must be even.")
        self.bin_width = bin_width
        self.n_used = 0  # the bins up to the last that has been added to
        # Both are (bins, *shape). `np.full` writes to them, so the system allocates their memory
        # now, and it does not seem to leak as the bins fill.
        self._totals: Floats = np.full((n_bins, *shape), 0, dtype)
        self._counts: Floats = np.full((n_bins, *shape), 0, dtype)

    def __getstate__(self) -> dict[str, object]:
        """Omits the unused bins from a pickle."""
        used = {"_totals": self._totals[: self.n_used], "_counts": self._counts[: self.n_used]}
        return vars(self) | used | {"n_bins": len(self._totals)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        totals = state["_totals"]
        BinnedMean.__init__(
            self, state["n_bins"], totals.shape[1:], state["bin_width"], totals.dtype
        )
        self.n_used = state["n_used"]
        self._totals[: self.n_used] = totals
        self._counts[: self.n_used] = state["_counts"]

    def add(self, step: int, values: Floats) -> None:
        while step // self.bin_width >= len(self._totals):
            self._join_neighbours()
        index = step // self.bin_width
        is_known = ~np.isnan(values)
        self._totals[index] += np.where(is_known, values, 0)
        self._counts[index] += is_known
        self.n_used = max(self.n_used, index + 1)

    def widen(self, size: int) -> None:
        """Lengthens the last axis to `size`. The new elements count as missing so far."""
        self._totals = _widened(self._totals, size)
        self._counts = _widened(self._counts, size)

    def means(self) -> Floats:
        """Returns the used bins' means, as (bins, *shape)."""
        return _divide(self._totals[: self.n_used], self._counts[: self.n_used])

    def pooled(self, bins: slice, pool_size: int, columns: list[int]) -> tuple[Floats, Floats]:
        """Returns the means and the counts of some columns, in pools of consecutive bins.

        Both are (pools, columns). The last pool may have fewer than `pool_size` bins.
        """
        totals = self._totals[bins, columns]
        counts = self._counts[bins, columns]
        starts = np.arange(0, len(totals), pool_size)
        pooled_totals = np.add.reduceat(totals, starts)
        pooled_counts = np.add.reduceat(counts, starts)
        return _divide(pooled_totals, pooled_counts), pooled_counts

    def _join_neighbours(self) -> None:
        half = len(self._totals) // 2
        for sums in (self._totals, self._counts):
            sums[:half] = sums[0::2] + sums[1::2]
            sums[half:] = 0
        self.bin_width *= 2
        self.n_used = (self.n_used + 1) // 2


def _divide(totals: Floats, counts: Floats | int) -> Floats:
    """Returns totals / counts, with NaN and no warning where a count is 0."""
    return np.asarray(totals / np.where(counts, counts, np.nan))


def _widened(array: Floats, size: int) -> Floats:
    padding = [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])]
    return np.pad(array, padding)
