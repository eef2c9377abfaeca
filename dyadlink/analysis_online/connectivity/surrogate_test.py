"""The surrogate test behind every `chance` and `p`.

Method: time-shift surrogates (Quian Quiroga et al. 2002, Phys Rev E 65, 041903). Shifting one
signal in time keeps its spectrum and its spatial structure, and destroys only its timing against
the other. For each window, band and pair of regions:

1. The measure is computed between the source's window of s hops ago and the target's present one,
   for s = 0 and for `N_SHIFTS` shifts that are longer than a window. s = 0 is the observed value,
   and the rest are surrogates. The same is done with the target shifted. For the PLV this is in
   `surrogate_plv`, and for the other measures in `windowed_estimator`.
2. A measure is larger by chance when samples were rejected, or when both signals are concentrated
   at the same frequencies, and both change with time. So each surrogate is multiplied by
   null_scale(0) / null_scale(s), to be like the present window: see `null_scale`.
3. `chance` is the mean of the n scaled surrogates. If k of them reach the observed value, then
   p = (k + 1) / (n + 1) (Phipson and Smyth 2010, Stat Appl Genet Mol Biol 9, 39).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.analysis_online.connectivity.plv import MIN_VALID_FRACTION
from dyadlink.analysis_online.preprocessing.filters import hops_for
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, Flags, Floats

# Each signal is shifted in turn, so there are twice as many surrogates. If only one were, any
# window in which that one happened to be more regular than lately would seem coupled. With 58,
# p <= 0.05 has a true rate of 2 in 59, which leaves room for surrogates not being independent.
N_SHIFTS = 29
# With fewer, no p could reach 0.05.
MIN_SURROGATES = 19
# A band's phase decorrelates in about the inverse of its width, and shifts that are closer than
# that are the same surrogate twice. The lower limit is for wide bands, and the upper one bounds the
# memory that narrow bands take.
MIN_DECORRELATION_S = 0.5
MAX_DECORRELATION_S = 2.0
SHIFT_STEP_IN_DECORRELATIONS = 1.5
# The two windows of a surrogate have different masks, so it may have less data than a value needs.
MIN_SURROGATE_VALID_FRACTION = 0.8 * MIN_VALID_FRACTION
# Samples a second for each hertz of the widest band. More add nothing to a mean across a window.
SAMPLES_PER_HZ = 6


class Surrogates(NamedTuple):
    """A measure with one signal shifted in time, by each of `shifts_in_hops`.

    Each field is (shifts, bands, source's regions, target's regions), with NaN where there is no
    value. Shift 0 is the observed value, on the same channels and samples as its surrogates.
    """

    value: Floats
    null_scale: Floats  # proportional to the value that unrelated signals would have
    valid_fraction: Floats  # of the window's samples, those that both signals have

    def transposed(self) -> "Surrogates":
        """Returns the same with source and target exchanged."""
        return Surrogates(self.value.mT, self.null_scale.mT, self.valid_fraction.mT)


class ChanceAndP(NamedTuple):
    """The test's result. Each field is (bands, source's regions, target's regions)."""

    chance: Floats
    p: Floats


def surrogate_test(directions: Sequence[Surrogates]) -> ChanceAndP:
    """Ranks the observed value among its surrogates: steps 2 and 3 above.

    `directions` are the surrogates with the source shifted, and those with the target shifted. The
    two may be of different samples of channels, so each is compared with its own observed value.
    With fewer than `MIN_SURROGATES` in all, both results are NaN.
    """
    scaled = np.concatenate([_scaled_surrogates(one) for one in directions])
    observed = np.concatenate([one.value[:1].repeat(len(one.value) - 1, 0) for one in directions])
    exists = ~np.isnan(scaled)
    n_surrogates = exists.sum(axis=0)
    n_surrogates = np.where(n_surrogates >= MIN_SURROGATES, n_surrogates, np.nan)
    n_reaching = (scaled >= observed).sum(axis=0)
    return ChanceAndP(
        chance=np.where(exists, scaled, 0).sum(axis=0) / n_surrogates,
        p=(n_reaching + 1) / (n_surrogates + 1),
    )


def _scaled_surrogates(surrogates: Surrogates) -> Floats:
    """Returns all shifts but 0 at the null scale of shift 0; NaN if either has too few data."""
    has_enough_data = surrogates.valid_fraction >= MIN_SURROGATE_VALID_FRACTION
    null_scale = np.where(has_enough_data, surrogates.null_scale, np.nan)
    return np.asarray(surrogates.value[1:] * (null_scale[0] / null_scale[1:]))


def has_too_few_pairs(n_pairs: Floats) -> Flags:
    """Marks the shifts, on axis 0, that have at most half as many channel pairs as shift 0.

    A mean across so few is a mean of other channels, and says little about the observed value.
    """
    return np.asarray(2 * n_pairs <= n_pairs[0])


def shifts_in_hops(analysis: Analysis) -> NDArray[np.int_]:
    """Returns 0, and then `N_SHIFTS` ascending shifts that are all longer than a window."""
    narrowest_hz = min(high - low for low, high in analysis.bands.values())
    decorrelation_s = float(np.clip(1 / narrowest_hz, MIN_DECORRELATION_S, MAX_DECORRELATION_S))
    first = analysis.window_hops + hops_for(decorrelation_s, analysis.hop)
    step = hops_for(SHIFT_STEP_IN_DECORRELATIONS * decorrelation_s, analysis.hop)
    return np.concatenate([[0], first + step * np.arange(N_SHIFTS)])


def decimation(analysis: Analysis) -> int:
    """Returns n, where the test takes every nth sample of the window and of its surrogates alike.

    It is the largest divisor of the hop that leaves `SAMPLES_PER_HZ`.
    """
    widest_hz = max(high - low for low, high in analysis.bands.values())
    most = max(1, math.floor(GRID_SFREQ / (SAMPLES_PER_HZ * widest_hz)))
    return max(n for n in range(1, most + 1) if analysis.hop % n == 0)
