"""Finds the lag between two versions of a signal, whatever filters one of them went through.

The coarse search is GCC-PHAT: generalised cross-correlation with the phase transform (Knapp and
Carter 1976). Only phases are compared. A filter's gain then does not matter, and mains noise,
however strong, counts only for the few frequencies that it takes up.

The fine estimate is the slope of the cross-spectrum's phase against frequency, by least squares
weighted by coherence. An inverted polarity leaves that slope as it is.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import fft, signal

from dyadlink.signals import Floats, Phasors

# Below this, audio interfaces and AC-coupled inputs shift the phase.
LOWEST_HZ = 30.0
HIGHEST_HZ = 2000.0
# The upper band edges to try, as fractions of the sampling rate. An amplifier's low-pass filter
# delays frequencies near its cutoff more than those of the brain, so the lowest band that is
# precise enough is the best.
UPPER_EDGES = (0.15, 0.22, 0.3, 0.38, 0.45)
PRECISE_S = 0.0001
# The correlation's peak, against its median. Unrelated noise reaches this once in 10^9 lags.
MIN_PEAK_RATIO = 5.5
# A second peak this high, and this far from the first, means that the audio repeats itself.
MAX_SECOND_PEAK = 0.7
SECOND_PEAK_APART_S = 0.05
# Phases are averaged across bands this wide. A band counts if its coherence is this many times
# that of noise, which happens by chance once in 400.
BAND_HZ = 8.0
MIN_COHERENCE_RATIO = 6.0
# No band is trusted beyond this, so that a few clean ones do not decide alone.
MAX_COHERENCE = 0.99
MIN_BANDS = 4
MAX_ERROR_S = 0.002
# The fine estimate starts from the best of these lags, in samples.
TRIAL_LAGS = np.linspace(-4, 4, 65)
# The error bound allows for these Butterworth low-pass filters, by order and by cutoff as a
# fraction of the sampling rate, and for a tenth of a sample besides.
FILTERS = [(order, cutoff) for order in (2, 8) for cutoff in (0.25, 0.3, 0.35, 0.4)]
MIN_DISPERSION_SAMPLES = 0.1
# The fraction of a segment that its Tukey window tapers. The searched signal gets less, so that a
# match near one of its ends is not lost.
TAPER = 0.3
SEARCH_TAPER = TAPER / 4

Failure = Literal["unlike", "repeats"]


class Lag(NamedTuple):
    """A lag with its standard error, and how it may differ at the brain's lower frequencies."""

    lag_s: float
    error_s: float
    # How the lag changes if the fitted phase may curve.
    curvature_s: float
    # The most that any of FILTERS could change it by.
    dispersion_s: float


def find_lag(copy: Floats, original: Floats, sfreq: float) -> Lag | Failure:
    """Returns where in the longer `original` the `copy` begins, or why that cannot be said.

    Both are (samples,), at `sfreq`.
    """
    n_fft = fft.next_fast_len(len(original), real=True)
    freqs_hz = fft.rfftfreq(n_fft, 1 / sfreq)
    cross = _phases(original, n_fft, SEARCH_TAPER) * _phases(copy, n_fft, TAPER).conj()
    highest_hz = min(HIGHEST_HZ, UPPER_EDGES[-1] * sfreq)
    cross[(freqs_hz < LOWEST_HZ) | (freqs_hz > highest_hz)] = 0
    # With only the positive frequencies, the magnitude is the envelope of the correlation.
    envelope = np.abs(fft.ifft(cross, n_fft))[: len(original) - len(copy) + 1]
    start = int(envelope.argmax())
    if envelope[start] <= MIN_PEAK_RATIO * np.median(envelope):
        return "unlike"
    is_far = np.abs(np.arange(len(envelope)) - start) > SECOND_PEAK_APART_S * sfreq
    if envelope[is_far].max(initial=0) > MAX_SECOND_PEAK * envelope[start]:
        return "repeats"
    fine = _refine(copy, original[start : start + len(copy)], sfreq)
    if fine is None:
        return "unlike"
    return fine._replace(lag_s=start / sfreq + fine.lag_s)


def _phases(samples: Floats, n_fft: int, taper: float) -> Phasors:
    """Returns the spectrum with every magnitude set to 1: the phase transform."""
    window = signal.windows.tukey(len(samples), taper)
    spectrum = fft.rfft((samples - samples.mean()) * window, n_fft)
    phases: Phasors = np.exp(1j * np.angle(spectrum))
    return phases


def _refine(copy: Floats, original: Floats, sfreq: float) -> Lag | None:
    """Returns the lag of two equally long segments that are within a few samples of each other."""
    n_samples = len(copy)
    cross = _phases(original, n_samples, TAPER) * _phases(copy, n_samples, TAPER).conj()
    bins_per_band = round(BAND_HZ * n_samples / sfreq)
    n_bins = len(cross) // bins_per_band * bins_per_band
    bands = cross[:n_bins].reshape(-1, bins_per_band).mean(axis=1)
    freqs_hz = fft.rfftfreq(n_samples, 1 / sfreq)[:n_bins].reshape(-1, bins_per_band).mean(axis=1)
    coherence = np.minimum(np.abs(bands) ** 2, MAX_COHERENCE)
    weights = 2 * bins_per_band * coherence / (1 - coherence)  # 1 / the variance of each phase
    is_coherent = coherence > MIN_COHERENCE_RATIO / bins_per_band
    is_usable = is_coherent & (freqs_hz > LOWEST_HZ) & (freqs_hz < HIGHEST_HZ)
    lag = None
    for edge in UPPER_EDGES:
        is_used = is_usable & (freqs_hz < edge * sfreq)
        if is_used.sum() >= MIN_BANDS:
            lag = _fit_phase_slope(freqs_hz[is_used], bands[is_used], weights[is_used], sfreq)
            if lag.error_s < PRECISE_S:
                break
    return lag if lag and lag.error_s < MAX_ERROR_S else None


def _fit_phase_slope(freqs_hz: Floats, bands: Phasors, weights: Floats, sfreq: float) -> Lag:
    """Fits phase = constant - 2 pi f lag to the bands' cross-spectrum. All are (bands,)."""
    scale = np.sqrt(weights)
    # Taking out the best trial lag first leaves phases that need no unwrapping.
    trials_s = TRIAL_LAGS / sfreq
    sums = np.exp(2j * np.pi * trials_s[:, None] * freqs_hz) @ (bands * scale)
    best = int(np.abs(sums).argmax())
    phases = np.angle(bands * np.exp(2j * np.pi * trials_s[best] * freqs_hz) * sums[best].conj())

    # (bands, 3) A constant, the lag, and the cubic term that a low-pass filter adds.
    columns = [np.ones_like(freqs_hz), -2 * np.pi * freqs_hz, (freqs_hz / sfreq) ** 3]
    curved_design = np.column_stack(columns) * scale[:, None]
    design = curved_design[:, :2]
    line = _least_squares(design, phases * scale)
    curve = _least_squares(curved_design, phases * scale)
    reduced_chi2 = float(np.sum((phases * scale - design @ line) ** 2)) / (len(freqs_hz) - 2)
    variance = np.linalg.inv(design.T @ design)[1, 1] * max(1.0, reduced_chi2)
    filter_lags_s = _least_squares(design, _dispersion(freqs_hz / sfreq) * scale[:, None])[1]
    return Lag(
        lag_s=float(trials_s[best] + line[1]),
        error_s=float(np.sqrt(variance)),
        curvature_s=float(curve[1] - line[1]),
        dispersion_s=float(np.abs(filter_lags_s).max()) + MIN_DISPERSION_SAMPLES / sfreq,
    )


def _least_squares(design: Floats, values: Floats) -> Floats:
    return np.linalg.lstsq(design, values, rcond=None)[0]


def _dispersion(freqs: Floats) -> Floats:
    """Returns each filter's phase, less what its delay at 0 Hz accounts for: (freqs, filters).

    `freqs` are fractions of the sampling rate.
    """
    columns = []
    for order, cutoff in FILTERS:
        poles = signal.buttap(order)[1] * cutoff
        phase = -np.angle(1 - 1j * freqs[:, None] / poles).sum(axis=1)
        columns.append(phase - freqs * (1 / poles).sum().real)
    return np.column_stack(columns)
