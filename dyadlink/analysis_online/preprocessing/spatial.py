"""Reference, SSP and ICA: steps that mix channels, and go on working when some are left out.

Each takes (channels, samples) and which channels are `good`. It never reads the others, and what
it gives for them has no meaning.
"""

from functools import lru_cache
from typing import Protocol

import numpy as np

from dyadlink.signals import Flags, Floats

# As in MNE: a direction with less than this share of the largest repeats the others.
MIN_SINGULAR_SHARE = 0.01
# Sets of good channels for which the algebra is kept. A few of them take turns.
CACHED = 16


class SpatialFilter(Protocol):
    def apply(self, data: Floats, good: Flags) -> Floats: ...


class Projection:
    """Takes `vectors`, as (channels, vectors), out of the data. The average reference is one.

    As in MNE, the projector is made anew for the good channels alone.
    """

    def __init__(self, vectors: Floats) -> None:
        self._vectors = vectors
        self._basis = lru_cache(CACHED)(self._make_basis)

    def apply(self, data: Floats, good: Flags) -> Floats:
        basis = self._basis(good.tobytes())
        return data - basis @ (basis.T @ data)

    def _make_basis(self, key: bytes) -> Floats:
        vectors = self._vectors * np.frombuffer(key, dtype=bool)[:, None]
        lengths = np.linalg.norm(vectors, axis=0)
        vectors = vectors[:, lengths > 0] / lengths[lengths > 0]
        _, sizes, turns = np.linalg.svd(vectors, full_matrices=False)
        kept = sizes > MIN_SINGULAR_SHARE * sizes.max(initial=0)
        basis = vectors @ (turns[kept].T / sizes[kept])
        return np.asarray(basis)


class NamedReference:
    """Takes the mean of the good `references` off `rows`, and nothing if none of them is good."""

    def __init__(self, rows: list[int], references: list[int]) -> None:
        self._rows = np.array(rows)
        self._references = np.array(references)

    def apply(self, data: Floats, good: Flags) -> Floats:
        if len(usable := self._references[good[self._references]]):
            data = data.copy()
            data[self._rows] -= data[usable].mean(axis=0)
        return data


class Unmixing:
    """Applies an ICA's `matrix` to `rows`.

    It needs them all, so one that is not good is first replaced by its best linear estimate from
    the rest. `precision` is their inverse covariance, in units of `scales`.
    """

    def __init__(self, rows: list[int], matrix: Floats, precision: Floats, scales: Floats) -> None:
        self._rows = np.array(rows)
        self._matrix = matrix
        self._precision = precision
        self._scales = scales
        self._estimator = lru_cache(CACHED)(self._make_estimator)

    def apply(self, data: Floats, good: Flags) -> Floats:
        own = data[self._rows]
        is_good = good[self._rows]
        if not is_good.all():
            own[~is_good] = self._estimator(is_good.tobytes()) @ own[is_good]
        data = data.copy()
        data[self._rows] = self._matrix @ own
        return data

    def _make_estimator(self, key: bytes) -> Floats:
        good = np.frombuffer(key, dtype=bool)
        of_bad = self._precision[~good]
        weights = -np.linalg.solve(of_bad[:, ~good], of_bad[:, good])
        return np.asarray(weights * self._scales[~good, None] / self._scales[good])
