"""Instantaneous phases of whole recordings, and the phase-locking value (PLV) between them."""

import mne
import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg.blas import zherk
from scipy.signal import hilbert

from dyadlink.analysis_online.connectivity.plv import unit_phasors
from dyadlink.signals import GRID_SFREQ, Floats, Phasors

# These bound the memory of the copies in double precision.
CHANNELS_AT_ONCE = 16
SAMPLES_AT_ONCE = 2**12


def phasors(data: Floats, band_hz: tuple[float, float], sfreq: float = GRID_SFREQ) -> Phasors:
    """Returns exp(i phase) for (channels, samples), in the same shape.

    The phase is that of the Hilbert transform, after MNE's default zero-phase FIR band-pass.
    """
    n_channels, n_samples = data.shape
    result = np.empty(data.shape, np.complex64)
    for first in range(0, n_channels, CHANNELS_AT_ONCE):
        picks = slice(first, first + CHANNELS_AT_ONCE)
        rows = data[picks].astype(float)
        # The phase does not depend on the scale, and tesla would underflow in single precision.
        rows /= np.maximum(abs(rows).max(axis=1, keepdims=True), np.finfo(float).tiny)
        filtered = mne.filter.filter_data(rows, sfreq, *band_hz, verbose="error")
        analytic = hilbert(filtered, next_fast_len(n_samples))[:, :n_samples]
        all_valid = np.ones((1, len(rows)), bool)
        result[picks] = unit_phasors(analytic[np.newaxis], all_valid)[0]
    return result


def plv(a: Phasors, b: Phasors) -> Floats:
    """Returns the PLV of every channel of `a` with every channel of `b`, as (a's, b's).

    Both are (channels, samples). It is abs(a @ b.conj().T) / samples, in double precision.
    """
    n_samples = a.shape[1]
    cross = np.zeros((len(a), len(b)), np.complex128)
    for first in range(0, n_samples, SAMPLES_AT_ONCE):
        samples = slice(first, first + SAMPLES_AT_ONCE)
        cross += a[:, samples].astype(np.complex128) @ b[:, samples].conj().astype(np.complex128).T
    return np.asarray(abs(cross) / n_samples)


def mean_plv_within(a: Phasors) -> float:
    """Returns the mean PLV across all pairs of different channels of (channels, samples).

    It is the mean of `plv(a, a)` above the diagonal, in half the time. With one channel it is 0.
    """
    n_channels, n_samples = a.shape
    if n_channels < 2:
        return 0.0
    cross = np.zeros((n_channels, n_channels), np.complex128)
    for first in range(0, n_samples, SAMPLES_AT_ONCE):
        samples = a[:, first : first + SAMPLES_AT_ONCE].astype(np.complex128)
        cross += zherk(1.0, samples.T, trans=2)  # fills only the upper triangle
    return float(abs(cross[np.triu_indices(n_channels, 1)]).mean() / n_samples)
