"""Band-limited interpolation at any positions.

soxr and SciPy take a ratio of rates. A fitted clock gives the position of every sample instead,
and following it through a ratio would let an error add up.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dyadlink.signals import Floats

# Periods of the slower rate to each side. With this window the stop band is 90 dB down, and the
# way there takes this share of the slower rate.
REACH = 32
KAISER_BETA = 9.0
TRANSITION = 0.09
# Rounding a position to this fraction of a period errs by -88 dB at a tenth of the rate.
PHASES = 8192
# Two rates that have one label differ by less. Nothing folds back but the last 0.5 % of the band.
SAME_RATE = 1.01
# Outputs in one matrix product: more would mostly multiply by the zeros beside the kernels.
BAND = 64


class Sinc:
    """`step` is how many samples go in for each that comes out."""

    def __init__(self, step: float) -> None:
        self._is_slower = step > SAME_RATE
        step = step if self._is_slower else 1.0
        # Going down, the stop band begins at the new Nyquist frequency.
        cutoff = (1 - TRANSITION) / step if self._is_slower else 1.0
        self.reach = math.ceil(REACH * step)
        self._phases = math.ceil(PHASES / step)
        distance = np.arange(1 - self.reach, self.reach + 1) - (
            np.arange(self._phases)[:, None] / self._phases
        )
        window = np.i0(KAISER_BETA * np.sqrt(1 - (distance / self.reach) ** 2))
        kernels = np.sinc(cutoff * distance) * window
        self._kernels = (kernels / kernels.sum(axis=1, keepdims=True)).astype(np.float32)

    def __call__(self, data: Floats, positions: Floats) -> Floats:
        """(channels, positions) of (channels, samples), which must extend `reach` beyond them."""
        whole, phases = np.divmod(np.rint(positions * self._phases).astype(np.int64), self._phases)
        if not self._is_slower and not phases.any():
            return data[:, whole]
        if np.isfinite(data).all():
            return self._filter(data, whole, phases)
        # A sample that is no number stays one, and does not spread to its neighbours.
        missing = ~np.isfinite(data)
        mended = data.copy()
        samples = np.arange(data.shape[1])
        for row in np.flatnonzero(missing.any(axis=1)):
            known = np.flatnonzero(~missing[row])
            mended[row] = np.interp(samples, known, data[row, known]) if len(known) else 0
        nearest = np.rint(positions).astype(np.int64)
        return np.where(missing[:, nearest], np.nan, self._filter(mended, whole, phases))

    def _filter(self, data: Floats, whole: "np.ndarray", phases: "np.ndarray") -> Floats:
        # An electrode's offset can be 100,000 times its signal, and would use up the 24 bits.
        offsets = data[:, whole[:1]]
        centred = (data - offsets).astype(np.float32, copy=False)
        taps = 2 * self.reach
        firsts = whole + 1 - self.reach
        out = np.empty((len(data), len(whole)), data.dtype)
        if len(data) == 1:
            windows = sliding_window_view(centred[0], taps)
            for at in range(0, len(whole), BAND**2):  # as many as stay in the cache
                part = slice(at, at + BAND**2)
                np.vecdot(windows[firsts[part]], self._kernels[phases[part]], out=out[0, part])
        else:
            for at in range(0, len(whole), BAND):
                part = slice(at, at + BAND)
                first = firsts[at]
                stop = firsts[part][-1] + taps
                band = np.zeros((len(firsts[part]), stop - first), np.float32)
                places = sliding_window_view(band, taps, axis=1, writeable=True)
                places[np.arange(len(band)), firsts[part] - first] = self._kernels[phases[part]]
                out[:, part] = centred[:, first:stop] @ band.T
        out += offsets
        return out


@lru_cache(maxsize=16)
def _sinc(step: float) -> Sinc:
    return Sinc(step)


def sinc_for(step: float) -> Sinc:
    """One that serves every step within half a thousandth, since each holds 2 MB."""
    return _sinc(1.0 if step <= SAME_RATE else 1.001 ** round(math.log(step, 1.001)))


def passband_hz(sfreq: float, new_sfreq: float) -> float:
    """Up to where a signal is left as it was."""
    if sfreq / new_sfreq > SAME_RATE:
        return (0.5 - TRANSITION) * new_sfreq
    return (0.5 - TRANSITION / 2) * sfreq
