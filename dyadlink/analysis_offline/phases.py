"""Phases of whole recordings, and the live engine's PLV over any stretch of them."""

import mne
import numpy as np
from scipy.fft import next_fast_len
from scipy.signal import hilbert

from dyadlink.analysis_online.connectivity.plv import PhasorWindow, RunningPlv, unit_phasors
from dyadlink.signals import GRID_SFREQ, Floats, Phasors

CHANNELS_AT_ONCE = 16
# Single precision sums this many unit phasors to five digits.
SAMPLES_AT_ONCE = 2**14


def phasors(data: Floats, band_hz: tuple[float, float], sfreq: float = GRID_SFREQ) -> Phasors:
    """Takes and gives (channels, samples). The filter is MNE's usual one, with no delay."""
    found = np.empty(data.shape, np.complex64)
    count = data.shape[1]
    for first in range(0, len(data), CHANNELS_AT_ONCE):
        rows = data[first : first + CHANNELS_AT_ONCE].astype(float)
        rows /= np.maximum(abs(rows).max(axis=1, keepdims=True), np.finfo(float).tiny)
        filtered = mne.filter.filter_data(rows, sfreq, *band_hz, verbose="error")
        analytic = hilbert(filtered, next_fast_len(count))[None, :, :count]
        found[first : first + len(rows)] = unit_phasors(analytic, np.ones((1, len(rows)), bool))[0]
    return found


def plv(rows: Phasors, columns: Phasors) -> Floats:
    """(rows, columns), for two sets of channels with the same samples."""
    count = rows.shape[1]
    hops = -(-count // SAMPLES_AT_ONCE)
    hop = -(-count // hops)
    sides = [PhasorWindow(1, len(side), hop, hops) for side in (rows, columns)]
    running = RunningPlv(*sides)
    for age in range(hops):
        for side, own in zip(sides, (rows, columns), strict=True):
            part = own[:, age * hop : (age + 1) * hop]
            filled = np.pad(part, ((0, 0), (0, hop - part.shape[1])))
            side.push(filled[None], np.ones((1, len(own)), bool))
        running.step(age)
    return np.asarray(running.pair_values().values[0] * (hops * hop / count))
