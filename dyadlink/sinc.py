"""Band-limited interpolation with a Kaiser-windowed sinc.

`kaiser_sinc` is the kernel behind all of dyadlink's own resampling. `SincInterpolator` applies it
at any positions. soxr and SciPy take a ratio of rates, but a fitted clock yields the position of
every sample, and following that through a ratio would let an error add up.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dyadlink.signals import Floats

# The interpolator's kernel extends this many periods of the slower rate to each side. With this
# window the stop band is 90 dB down, and the transition band is this fraction of the slower rate.
HALF_WIDTH = 32
KAISER_BETA = 9.0
TRANSITION = 0.09
# Rounding a position to 1/8192 of a period errs by -88 dB at a tenth of the rate.
N_PHASES = 8192
# Two effective rates with one nominal rate differ by less than this ratio. Treating them as equal
# aliases only the last 0.5 % of the band.
SAME_RATE_RATIO = 1.01
# Each interpolator holds 2 MB, so one serves all steps that round to the same power of this.
SHARED_STEP_RATIO = 1.001
# Outputs in one matrix product. More would mostly multiply by the zeros beside the kernels.
OUTPUTS_PER_PRODUCT = 64
# Outputs of a single channel that are computed together: as many as stay in the processor's cache.
OUTPUTS_PER_BATCH = 4096


def kaiser_sinc(distances: Floats, half_width: float, beta: float, cutoff: float = 1.0) -> Floats:
    """Returns a low-pass kernel at `distances` from its centre, where it is 1.

        h(d) = sinc(cutoff * d) * I0(beta * sqrt(1 - (d / half_width)^2)) / I0(beta)

    `distances` and `half_width` are in samples, and no distance may exceed `half_width`. `cutoff`
    is a fraction of the Nyquist frequency. A larger `beta` deepens the stop band and widens the
    transition to it.
    """
    window = np.i0(beta * np.sqrt(1 - (distances / half_width) ** 2)) / np.i0(beta)
    return np.asarray(np.sinc(cutoff * distances) * window)


def polyphase_kernels(fractions: Floats, half_width: int, beta: float, cutoff: float) -> Floats:
    """Returns (fractions, 2 * half_width) weights in float32, each row with a sum of 1.

    A row interpolates at that fraction (0 to 1) of the way from sample n to sample n + 1. It weighs
    the samples n + 1 - half_width to n + half_width.
    """
    distances = np.arange(1 - half_width, half_width + 1) - fractions[:, None]
    kernels = kaiser_sinc(distances, half_width, beta, cutoff)
    return np.asarray(kernels / kernels.sum(axis=1, keepdims=True), dtype=np.float32)


class SincInterpolator:
    """Interpolates evenly spaced samples at any ascending positions, with a polyphase filter.

    `step` is about how many samples go in for each that comes out. When downsampling, the kernel
    widens so that the stop band begins at the new Nyquist frequency. `half_width` is how many
    input samples it extends to each side.
    """

    def __init__(self, step: float) -> None:
        self._is_downsampling = step > SAME_RATE_RATIO
        if self._is_downsampling:
            cutoff = (1 - TRANSITION) / step
            self.half_width = math.ceil(HALF_WIDTH * step)
            self._n_phases = math.ceil(N_PHASES / step)
        else:
            cutoff = 1.0
            self.half_width = HALF_WIDTH
            self._n_phases = N_PHASES
        fractions = np.arange(self._n_phases) / self._n_phases
        # (phases, taps)
        self._kernels = polyphase_kernels(fractions, self.half_width, KAISER_BETA, cutoff)

    def __call__(self, data: Floats, positions: Floats) -> Floats:
        """Returns (channels, positions) from (channels, samples).

        `positions` count samples of `data`, which must extend `half_width` beyond them. A sample
        that is not finite makes only the outputs nearest to it NaN.
        """
        rounded = np.rint(positions * self._n_phases).astype(np.int64)
        samples, phases = np.divmod(rounded, self._n_phases)
        if not self._is_downsampling and not phases.any():
            return data[:, samples]
        if np.isfinite(data).all():
            return self._filter(data, samples, phases)
        missing = ~np.isfinite(data)
        filtered = self._filter(_fill_linearly(data, missing), samples, phases)
        nearest = np.rint(positions).astype(np.int64)
        return np.where(missing[:, nearest], np.nan, filtered)

    def _filter(
        self, data: Floats, samples: NDArray[np.int64], phases: NDArray[np.int64]
    ) -> Floats:
        """Each output is at one of `samples` plus one of `phases`."""
        # An electrode's offset can be 100,000 times its signal, and would use up float32's 24 bits.
        offsets = data[:, samples[:1]]
        centred = (data - offsets).astype(np.float32, copy=False)
        n_taps = 2 * self.half_width
        first_taps = samples + 1 - self.half_width
        out = np.empty((len(data), len(samples)), data.dtype)
        if len(data) == 1:
            windows = sliding_window_view(centred[0], n_taps)
            for at in range(0, len(samples), OUTPUTS_PER_BATCH):
                part = slice(at, at + OUTPUTS_PER_BATCH)
                np.vecdot(windows[first_taps[part]], self._kernels[phases[part]], out=out[0, part])
        else:
            for at in range(0, len(samples), OUTPUTS_PER_PRODUCT):
                part = slice(at, at + OUTPUTS_PER_PRODUCT)
                first = first_taps[at]
                weights = self._banded_matrix(first_taps[part] - first, phases[part])
                out[:, part] = centred[:, first : first + weights.shape[1]] @ weights.T
        out += offsets
        return out

    def _banded_matrix(self, first_taps: NDArray[np.int64], phases: NDArray[np.int64]) -> Floats:
        """Returns (outputs, samples), with each output's kernel beginning at its first tap."""
        n_taps = 2 * self.half_width
        matrix = np.zeros((len(first_taps), first_taps[-1] + n_taps), np.float32)
        windows = sliding_window_view(matrix, n_taps, axis=1, writeable=True)
        windows[np.arange(len(matrix)), first_taps] = self._kernels[phases]
        return matrix


def interpolator_for(step: float) -> SincInterpolator:
    """Returns a shared interpolator whose step is within 0.05 % of `step`."""
    if step <= SAME_RATE_RATIO:
        return _shared_interpolator(1.0)
    return _shared_interpolator(SHARED_STEP_RATIO ** round(math.log(step, SHARED_STEP_RATIO)))


def passband_hz(sfreq: float, new_sfreq: float) -> float:
    """Returns the frequency up to which `interpolator_for` leaves a signal as it was."""
    if sfreq / new_sfreq > SAME_RATE_RATIO:
        return (0.5 - TRANSITION) * new_sfreq
    return (0.5 - TRANSITION / 2) * sfreq


@lru_cache(maxsize=16)
def _shared_interpolator(step: float) -> SincInterpolator:
    return SincInterpolator(step)


def _fill_linearly(data: Floats, missing: NDArray[np.bool_]) -> Floats:
    """Returns a copy of (channels, samples) with straight lines across what is `missing`."""
    filled = data.copy()
    samples = np.arange(data.shape[1])
    for row in np.flatnonzero(missing.any(axis=1)):
        finite = np.flatnonzero(~missing[row])
        if len(finite):
            filled[row] = np.interp(samples, finite, data[row, finite])
        else:
            filled[row] = 0
    return filled
