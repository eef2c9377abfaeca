"""Spatial filters (reference, SSP and ICA) that keep working when some channels are rejected."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from dyadlink.signals import Flags, Floats

# As in MNE: a direction whose singular value is under this fraction of the largest repeats others.
MIN_RELATIVE_SINGULAR_VALUE = 0.01
# How many sets of good channels a filter keeps its matrix for. In practice a few sets alternate.
CACHE_SIZE = 16


@dataclass(frozen=True)
class Projector:
    """One signal-space projector (SSP) that was fitted in MNE."""

    ch_names: list[str]
    vectors: Floats  # (vectors, channels)


@dataclass(frozen=True)
class Ica:
    """An ICA that was fitted in MNE, reduced to the matrices that `IcaFilter` needs."""

    ch_names: list[str]
    ch_types: list[str]
    matrix: Floats  # (channels, channels): what `ICA.apply` does
    precision: Floats  # (channels, channels): the inverse covariance, in units of `scales`
    scales: Floats  # (channels,): the standard deviation of each channel's type, in SI units
    was_rereferenced: bool


@dataclass(frozen=True)
class FittedFilters:
    """The contents of the files that a participant's `cleaning` names."""

    projectors: tuple[Projector, ...] = ()
    ica: Ica | None = None


NO_FITTED_FILTERS = FittedFilters()


class SpatialFilter(Protocol):
    """A linear step that mixes channels."""

    def apply(self, data: Floats, good: Flags) -> Floats:
        """Filters (channels, samples). `good` is (channels,).

        Channels that are not good have no effect on the others, and their output has no meaning.
        """


class Projection:
    """Signal-space projection: takes `vectors`, as (channels, vectors), out of the data.

    The average reference is such a vector too. As in MNE, the projector is computed for the good
    channels alone.
    """

    def __init__(self, vectors: Floats) -> None:
        self._vectors = vectors
        self._cached_basis = lru_cache(CACHE_SIZE)(self._basis)

    def apply(self, data: Floats, good: Flags) -> Floats:
        basis = self._cached_basis(good.tobytes())
        return data - basis @ (basis.T @ data)

    def _basis(self, good_bytes: bytes) -> Floats:
        """Returns an orthonormal basis, (channels, rank), of the vectors on the good channels."""
        good = np.frombuffer(good_bytes, dtype=bool)
        vectors = self._vectors * good[:, None]
        norms = np.linalg.norm(vectors, axis=0)
        unit_vectors = vectors[:, norms > 0] / norms[norms > 0]
        _, singular_values, rotation = np.linalg.svd(unit_vectors, full_matrices=False)
        kept = singular_values > MIN_RELATIVE_SINGULAR_VALUE * singular_values.max(initial=0)
        return np.asarray(unit_vectors @ (rotation[kept].T / singular_values[kept]))


class NamedReference:
    """Re-referencing: subtracts the mean of the good `references` from the channels in `rows`.

    If no reference is good, the data stay as they are.
    """

    def __init__(self, rows: list[int], references: list[int]) -> None:
        self._rows = np.array(rows)
        self._references = np.array(references)

    def apply(self, data: Floats, good: Flags) -> Floats:
        usable = self._references[good[self._references]]
        if not len(usable):
            return data
        referenced = data.copy()
        referenced[self._rows] -= data[usable].mean(axis=0)
        return referenced


class IcaFilter:
    """Removes an ICA's excluded components from the channels in `rows`.

    The ICA needs all of its channels. So one that is not good is first replaced by its best linear
    estimate from the others: the conditional mean of a Gaussian with the ICA's covariance.
    """

    def __init__(self, rows: list[int], ica: Ica) -> None:
        self._rows = np.array(rows)
        self._ica = ica
        self._cached_interpolator = lru_cache(CACHE_SIZE)(self._interpolator)

    def apply(self, data: Floats, good: Flags) -> Floats:
        inputs = data[self._rows]
        is_good = good[self._rows]
        if not is_good.all():
            inputs[~is_good] = self._cached_interpolator(is_good.tobytes()) @ inputs[is_good]
        cleaned = data.copy()
        cleaned[self._rows] = self._ica.matrix @ inputs
        return cleaned

    def _interpolator(self, good_bytes: bytes) -> Floats:
        """Returns (bad, good): the weights that estimate the bad channels from the good ones."""
        good = np.frombuffer(good_bytes, dtype=bool)
        precision_of_bad = self._ica.precision[~good]
        weights = -np.linalg.solve(precision_of_bad[:, ~good], precision_of_bad[:, good])
        scales = self._ica.scales
        return np.asarray(weights * scales[~good, None] / scales[good])
