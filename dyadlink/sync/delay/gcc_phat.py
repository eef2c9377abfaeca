"""How late one stretch of a signal is against another, whatever filters it went through.

Only phases are compared. A filter's gain then does not matter, and mains hum, however strong,
counts for the few frequencies that it takes up. The delay is the slope of the phase against
frequency, which an inverted polarity leaves as it is.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import fft, signal

from dyadlink.signals import Floats, Phasors

# Below this, sound cards and AC-coupled inputs turn the phase.
LOWEST_HZ = 30.0
HIGHEST_HZ = 2000.0
# Upper edges to try, as shares of the rate. An amplifier's low-pass filter delays frequencies near
# its edge more than those of the brain, so the lowest band that is precise enough is the best.
TOPS = (0.15, 0.22, 0.3, 0.38, 0.45)
PRECISE_S = 0.0001
# Against the median. Unrelated noise reaches it once in 10^9 lags.
MIN_PEAK = 5.5
# A second peak this high, and this far from the first, is a sound that repeats.
MAX_RIVAL = 0.7
RIVAL_APART_S = 0.05
# Phases are averaged over bands this wide. One counts if its coherence is this many times that of
# noise, which happens by chance once in 400.
BAND_HZ = 8.0
ABOVE_CHANCE = 6.0
# No band is trusted beyond this, so that a few clean ones do not decide alone.
MAX_COHERENCE = 0.99
MIN_BANDS = 4
MAX_ERROR_S = 0.002
# The bound allows for these Butterworth low-pass filters, by order and by edge as a share of the
# rate, and for a tenth of a sample besides.
FILTERS = [(order, edge) for order in (2, 8) for edge in (0.25, 0.3, 0.35, 0.4)]
MIN_DOUBT = 0.1
TAPER = 0.3

Failure = Literal["unlike", "repeats"]


class Lag(NamedTuple):
    """The last two say how the lag may differ at the brain's frequencies, which are lower.

    `bend_s` is how it changes if the phase may curve; `doubt_s` is the most that FILTERS could do.
    """

    lag_s: float
    error_s: float
    bend_s: float
    doubt_s: float


def find_lag(copy: Floats, original: Floats, sfreq: float) -> Lag | Failure:
    """Where in the longer `original` the `copy` begins, and the standard error of that."""
    size = fft.next_fast_len(len(original), real=True)
    hz = fft.rfftfreq(size, 1 / sfreq)
    cross = _phases(original, size, TAPER / 4) * _phases(copy, size, TAPER).conj()
    cross[(hz < LOWEST_HZ) | (hz > min(HIGHEST_HZ, TOPS[-1] * sfreq))] = 0
    envelope = np.abs(fft.ifft(cross, size))[: len(original) - len(copy) + 1]
    start = int(envelope.argmax())
    if envelope[start] <= MIN_PEAK * np.median(envelope):
        return "unlike"
    is_far = np.abs(np.arange(len(envelope)) - start) > RIVAL_APART_S * sfreq
    if envelope[is_far].max(initial=0) > MAX_RIVAL * envelope[start]:
        return "repeats"
    fine = _refine(copy, original[start : start + len(copy)], sfreq)
    return fine._replace(lag_s=start / sfreq + fine.lag_s) if fine else "unlike"


def _phases(samples: Floats, size: int, taper: float) -> Phasors:
    window = signal.windows.tukey(len(samples), taper)
    spectrum = fft.rfft((samples - samples.mean()) * window, size)
    phases: Phasors = np.exp(1j * np.angle(spectrum))
    return phases


def _refine(copy: Floats, original: Floats, sfreq: float) -> Lag | None:
    """For two stretches that are within a few samples of each other."""
    cross = _phases(original, len(copy), TAPER) * _phases(copy, len(copy), TAPER).conj()
    bins = round(BAND_HZ * len(copy) / sfreq)
    whole = len(cross) // bins * bins
    bands = cross[:whole].reshape(-1, bins).mean(axis=1)
    hz = fft.rfftfreq(len(copy), 1 / sfreq)[:whole].reshape(-1, bins).mean(axis=1)
    coherence = np.minimum(np.abs(bands) ** 2, MAX_COHERENCE)
    weights = 2 * bins * coherence / (1 - coherence)
    is_usable = (coherence > ABOVE_CHANCE / bins) & (hz > LOWEST_HZ) & (hz < HIGHEST_HZ)
    best = None
    for top in TOPS:
        used = is_usable & (hz < top * sfreq)
        if used.sum() >= MIN_BANDS:
            best = _slope(hz[used], bands[used], weights[used], sfreq)
            if best.error_s < PRECISE_S:
                break
    return best if best and best.error_s < MAX_ERROR_S else None


def _slope(hz: Floats, bands: Phasors, weights: Floats, sfreq: float) -> Lag:
    # Taking out the best of these lags first leaves phases that need no unwrapping.
    lags_s = np.linspace(-4, 4, 65) / sfreq
    sums = np.exp(2j * np.pi * lags_s[:, None] * hz) @ (bands * np.sqrt(weights))
    nearest = int(np.abs(sums).argmax())
    angles = np.angle(bands * np.exp(2j * np.pi * lags_s[nearest] * hz) * sums[nearest].conj())

    scale = np.sqrt(weights)
    terms = np.column_stack([np.ones_like(hz), -2 * np.pi * hz, (hz / sfreq) ** 3]) * scale[:, None]
    line, curve = (np.linalg.lstsq(terms[:, :n], angles * scale, rcond=None)[0] for n in (2, 3))
    misfit = float(np.sum((angles * scale - terms[:, :2] @ line) ** 2)) / (len(hz) - 2)
    variance = np.linalg.inv(terms[:, :2].T @ terms[:, :2])[1, 1] * max(1.0, misfit)
    excess = np.linalg.lstsq(terms[:, :2], _dispersion(hz / sfreq) * scale[:, None], rcond=None)[0]
    return Lag(
        lag_s=float(lags_s[nearest] + line[1]),
        error_s=float(np.sqrt(variance)),
        bend_s=float(curve[1] - line[1]),
        doubt_s=float(np.abs(excess[1]).max()) + MIN_DOUBT / sfreq,
    )


def _dispersion(shares: Floats) -> Floats:
    """(shares, filters): each filter's phase, less what its delay at 0 Hz accounts for."""
    columns = []
    for order, edge in FILTERS:
        poles = signal.buttap(order)[1] * edge
        phase = -np.angle(1 - 1j * shares[:, None] / poles).sum(axis=1)
        columns.append(phase - shares * (1 / poles).sum().real)
    return np.column_stack(columns)
