"""The phase-locking value over a sliding window, as a running sum."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import cgemm

from dyadlink.signals import Flags, Floats, Phasors

# A PLV over less than this share of the window would be mostly chance.
MIN_SHARE = 0.5
# Adding and subtracting leaves rounding behind; summing the window anew clears it.
REFRESH_HOPS = 1024
_NEXT_TO_NOTHING = 1e-12


class Matrix(NamedTuple):
    """Values as (bands, rows, columns), the share of the window behind each, and which are known.

    All three are 0 where too little is left. None stands for all 1.
    """

    values: Floats
    shares: Floats | None = None
    known: Floats | None = None


def masked(values: Floats, shares: Floats) -> Matrix:
    """Blanks, in place, the values that have too little behind them."""
    if shares.min() >= MIN_SHARE:
        return Matrix(values, shares)
    known = (shares >= MIN_SHARE).astype(np.float32)
    values *= known
    shares *= known
    return Matrix(values, shares, known)


def unit_phasors(analytic: Phasors, used: Flags) -> Phasors:
    """exp(i phase) for (bands, channels, samples), and zero where a channel is not `used`."""
    phasors = analytic.astype(np.complex64)
    size = np.abs(phasors)
    size += np.finfo(np.float32).tiny
    phasors *= np.reciprocal(size, out=size)
    phasors[~used] = 0
    return phasors


class Phases:
    """The latest window of one side's unit phasors. Sides that are compared are pushed in step."""

    def __init__(self, n_bands: int, n_channels: int, hop: int, hops: int) -> None:
        self.hop = hop
        self.hops = hops
        self.window = np.zeros((hops, n_bands, n_channels, hop), np.complex64)
        self.used = np.zeros((n_bands, hops, n_channels), np.float32)
        # The newest hop, and after it the one that has just left the window.
        self.ends = np.zeros((n_bands, n_channels, 2 * hop), np.complex64)
        self._count = 0
        self._whole_hops = 0

    @property
    def is_whole(self) -> bool:
        return self._whole_hops >= self.hops

    def push(self, phasors: Phasors, used: Flags | Floats) -> None:
        """Takes (bands, channels, hop), and as (bands, channels) the share that is not zero."""
        slot = self._count % self.hops
        self.ends[..., : self.hop] = phasors
        self.ends[..., self.hop :] = self.window[slot]
        self.window[slot] = phasors
        self.used[:, slot] = used
        self._whole_hops = self._whole_hops + 1 if used.min() == 1 else 0
        self._count += 1


class RunningPlv:
    """PLV between every channel of one side and every channel of the other, in every band.

    It holds for a window once `step` has followed each of that window's pushes.
    """

    def __init__(self, rows: Phases, columns: Phases) -> None:
        self._rows = rows
        self._columns = columns
        self._sum = np.zeros((*rows.ends.shape[:2], columns.ends.shape[1]), np.complex64)
        self._signs = np.repeat(np.array([1, -1], np.complex64), rows.hop)

    def step(self, age: int) -> None:
        """`age` counts the steps since the sum began, or last began again."""
        rows = self._rows
        columns = self._columns
        if age == 0:
            self._sum[:] = 0
        if age < rows.hops:
            self._add(rows.ends[..., : rows.hop], columns.ends[..., : rows.hop])
        elif age % REFRESH_HOPS:
            # One product adds the newest hop and takes away the oldest.
            self._add(rows.ends * self._signs, columns.ends)
        else:
            self._sum[:] = 0
            self._add(*(np.concatenate(list(side.window), axis=2) for side in (rows, columns)))

    def matrix(self) -> Matrix:
        """The PLV of the latest window."""
        rows = self._rows
        columns = self._columns
        plv = np.abs(self._sum)
        plv *= 1 / (rows.hops * rows.hop)
        if rows.is_whole and columns.is_whole:
            return Matrix(plv)
        shares = rows.used.mT @ columns.used
        shares /= rows.hops
        plv /= shares + _NEXT_TO_NOTHING
        return masked(plv, shares)

    def _add(self, rows: Phasors, columns: Phasors) -> None:
        # BLAS adds in place, where NumPy would make a second matrix and go over both again.
        for total, one, other in zip(self._sum, rows, columns, strict=True):
            cgemm(1, other.T, one.T, beta=1, c=total.T, trans_a=2, overwrite_c=True)
