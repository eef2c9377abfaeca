"""The phase-locking value (PLV; Lachaux et al. 1999) in a sliding window, as a running sum.

    PLV[i, j] = |mean over the valid samples t of x_i(t) * conj(y_j(t))|

where x and y are unit phasors, exp(i * phase). A rejected sample is a phasor of zero.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import cgemm

from dyadlink.analysis_online.hop_ring import HopRing
from dyadlink.signals import Flags, Floats, Phasors

# A PLV of less than this fraction of the window would be mostly chance.
MIN_VALID_FRACTION = 0.5
# Adding and subtracting leaves rounding errors behind. Summing the window anew clears them.
REFRESH_HOPS = 1024
# Keeps a pair with no valid sample from dividing by zero.
_NEXT_TO_NOTHING = 1e-12


class PairValues(NamedTuple):
    """A measure for every pair of channels, each field as (bands, source's, target's channels).

    All three are 0 for a pair with too few data. None stands for all 1, which saves the work.
    """

    values: Floats
    valid_fraction: Floats | None = None  # of the window's samples, those that both channels have
    usable: Floats | None = None  # 1 for a pair that has a value


def reject_sparse_pairs(values: Floats, valid_fraction: Floats) -> PairValues:
    """Sets both arrays to 0, in place, for the pairs under `MIN_VALID_FRACTION`."""
    if valid_fraction.min() >= MIN_VALID_FRACTION:
        return PairValues(values, valid_fraction)
    usable = (valid_fraction >= MIN_VALID_FRACTION).astype(np.float32)
    values *= usable
    valid_fraction *= usable
    return PairValues(values, valid_fraction, usable)


def unit_phasors(analytic: Phasors, valid: Flags) -> Phasors:
    """Returns exp(i phase) of (bands, channels, samples); 0 where (bands, channels) is invalid."""
    phasors = analytic.astype(np.complex64)
    magnitudes = np.abs(phasors)
    magnitudes += np.finfo(np.float32).tiny
    phasors *= np.reciprocal(magnitudes, out=magnitudes)
    phasors[~valid] = 0
    return phasors


@cache
def hop_signs(n_samples: int, is_full: bool) -> Phasors:
    """Returns (2 * n_samples,) factors for an entering hop followed by a leaving one.

    With them, one matrix product adds the first to a running sum and subtracts the second. Until
    the sum holds a full window, nothing leaves it.
    """
    leaving = -1 if is_full else 0
    return np.repeat(np.array([1, leaving], np.complex64), n_samples)


class PhasorWindow:
    """The latest window of one signal's unit phasors. Signals to compare are pushed in step.

    Attributes:
        phasors: a ring of (hops, bands, channels, hop).
        valid_by_hop: a ring of (bands, hops, channels): the fraction of each hop that is valid.
        entering_and_leaving: (bands, channels, 2 * hop): the newest hop, and after it the hop that
            has just left the window.
    """

    def __init__(self, n_bands: int, n_channels: int, hop: int, n_hops: int) -> None:
        self.hop = hop
        self.n_hops = n_hops
        self.phasors = HopRing((n_hops, n_bands, n_channels, hop), np.complex64)
        self.valid_by_hop = HopRing((n_bands, n_hops, n_channels), np.float32, axis=1)
        self.entering_and_leaving = np.zeros((n_bands, n_channels, 2 * hop), np.complex64)
        self._complete_hops = 0  # in a row, up to the newest

    @property
    def is_complete(self) -> bool:
        """Whether every sample of every channel in the window is valid."""
        return self._complete_hops >= self.n_hops

    @property
    def entering(self) -> Phasors:
        """The newest hop, as (bands, channels, hop)."""
        return self.entering_and_leaving[..., : self.hop]

    def push(self, phasors: Phasors, valid: Flags | Floats) -> None:
        """Takes (bands, channels, hop), and as (bands, channels) the fraction that is not zero."""
        self.entering_and_leaving[..., : self.hop] = phasors
        self.entering_and_leaving[..., self.hop :] = self.phasors.oldest
        self.phasors.push(phasors)
        self.valid_by_hop.push(valid)
        if valid.min() == 1:
            self._complete_hops += 1
        else:
            self._complete_hops = 0

    def samples(self) -> Phasors:
        """Returns the window as (bands, channels, samples), rotated in time."""
        return np.concatenate(list(self.phasors.unordered), axis=2)


class RunningPlv:
    """The PLV between every channel of one signal and every channel of another, in every band.

    It is that of the latest window once `step` has followed each of that window's pushes.
    """

    def __init__(self, source: PhasorWindow, target: PhasorWindow) -> None:
        self._source = source
        self._target = target
        n_bands, n_source, _ = source.entering.shape
        _, n_target, _ = target.entering.shape
        # The sum of source * conj(target) across the window.
        self._cross = np.zeros((n_bands, n_source, n_target), np.complex64)

    def step(self, age: int) -> None:
        """Moves the window on by the hop that both signals have just been given.

        `age` counts the steps since the sum began, or began again after a loss of signal.
        """
        source = self._source
        target = self._target
        if age == 0:
            self._cross[:] = 0
        if age < source.n_hops:
            self._add(source.entering, target.entering)
        elif age % REFRESH_HOPS == 0:
            self._cross[:] = 0
            self._add(source.samples(), target.samples())
        else:
            signed = source.entering_and_leaving * hop_signs(source.hop, is_full=True)
            self._add(signed, target.entering_and_leaving)

    def pair_values(self) -> PairValues:
        """Returns the PLV of the latest window."""
        source = self._source
        target = self._target
        plv = np.abs(self._cross)
        plv *= 1 / (source.n_hops * source.hop)
        if source.is_complete and target.is_complete:
            return PairValues(plv)
        valid_fraction = source.valid_by_hop.unordered.mT @ target.valid_by_hop.unordered
        valid_fraction /= source.n_hops
        plv /= valid_fraction + _NEXT_TO_NOTHING
        return reject_sparse_pairs(plv, valid_fraction)

    def _add(self, source: Phasors, target: Phasors) -> None:
        """Does `self._cross += source @ target.conj().mT`."""
        # BLAS adds in place, where NumPy would make a second matrix and go over both again. It
        # works on the transposes, which are in Fortran's order; trans_a=2 conjugates.
        for cross, x, y in zip(self._cross, source, target, strict=True):
            cgemm(1, y.T, x.T, beta=1, c=cross.T, trans_a=2, overwrite_c=True)
