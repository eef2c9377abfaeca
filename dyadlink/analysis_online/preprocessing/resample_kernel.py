"""The low-pass kernel that resamples to the grid. It is symmetric in time, and so has no delay."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dyadlink.signals import GRID_SFREQ, Floats
from dyadlink.sinc import kaiser_sinc

# A Kaiser-windowed sinc that extends 8 grid points (62.5 ms) to each side is flat to 45 Hz. It
# takes 70 dB off everything from 83 Hz on, which would alias to below 45 Hz.
HALF_WIDTH = 8
KAISER_BETA = 7.0
STOP_BAND_HZ = 83
# Where the kernel is tabulated: 1,024 points a period, between which it is as good as straight.
DISTANCES = np.linspace(0, HALF_WIDTH, 1024 * HALF_WIDTH + 1)
# So short a kernel needs 20 Hz to fall from full gain to none. With a zero at the mains frequency
# it can therefore be flat only to 30 Hz, and it is held closest up to the top of the beta band.
PASS_BAND_HZ = 30
STRICT_PASS_BAND_HZ = 20
# European and American mains stay within this of their nominal frequency.
MAINS_TOLERANCE_HZ = 0.2


class _DesignBand(NamedTuple):
    """Frequencies, the gain that they should have, and the weight of an error there."""

    frequencies_hz: Floats
    gain: float
    weight: float


@lru_cache(maxsize=32)
def kernel(rate: float, line_hz: tuple[int, ...]) -> Floats:
    """Returns the weight at each of `DISTANCES`, which count periods of `rate`.

    The kernel also removes the mains frequencies `line_hz`. A notch filter would shift the phase
    beside them, by an amount that differs between a lab with 50 Hz and one with 60 Hz.
    """
    mains_hz = [hz * GRID_SFREQ / rate for hz in line_hz if hz < rate / 2]
    if mains_hz:
        return _kernel_without_mains(mains_hz)
    return kaiser_sinc(DISTANCES, HALF_WIDTH, KAISER_BETA)


def _kernel_without_mains(mains_hz: list[float]) -> Floats:
    """Designs a kernel by weighted least squares. Frequencies are as if its rate were 128 Hz.

    The kernel is a sum of cosines that are all zero at `HALF_WIDTH`. The frequency response of
    each such cosine is a pair of sincs.
    """
    around_mains_hz = np.add.outer(mains_hz, [-MAINS_TOLERANCE_HZ, 0, MAINS_TOLERANCE_HZ]).ravel()
    bands = [
        _DesignBand(np.arange(STRICT_PASS_BAND_HZ + 1.0), gain=1, weight=3),
        _DesignBand(np.arange(STRICT_PASS_BAND_HZ + 1.0, PASS_BAND_HZ + 1), gain=1, weight=0.7),
        _DesignBand(around_mains_hz, gain=0, weight=30),
        _DesignBand(np.arange(max(mains_hz) + 1, STOP_BAND_HZ), gain=0, weight=0.01),
        _DesignBand(np.arange(STOP_BAND_HZ, 2.0 * GRID_SFREQ), gain=0, weight=40),
    ]
    width = 2 * HALF_WIDTH
    cosines = (np.arange(width) + 0.5) / width  # their frequencies, in cycles a period
    responses = []
    targets = []
    for band in bands:
        frequencies = band.frequencies_hz[:, None] / GRID_SFREQ
        sincs = np.sinc(width * (frequencies - cosines)) + np.sinc(width * (frequencies + cosines))
        responses.append(band.weight * (HALF_WIDTH * sincs))
        targets.append(np.full(len(frequencies), band.weight * band.gain))
    amplitudes = np.linalg.lstsq(np.vstack(responses), np.concatenate(targets))[0]
    return np.asarray(amplitudes @ np.cos(2 * np.pi * np.outer(cosines, DISTANCES)))
