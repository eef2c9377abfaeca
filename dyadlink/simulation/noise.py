"""Endless Gaussian noise with a given spectrum, as a function of time and not of a sample rate."""

from functools import lru_cache

import numpy as np
from numpy.fft import irfft
from numpy.typing import NDArray

from dyadlink.simulation.seeds import Purpose, generator

# Segments are two hops long. At 8 s their windows blur a band's edge by only 0.2 Hz.
HOP_S = 4
# Above this, scalp EEG is lost in the noise of the electrodes.
TOP_HZ = 100.0
# Ten points to the fastest cycle, so that linear interpolation between them will do.
POINTS_HZ = 1024
HOP_POINTS = HOP_S * POINTS_HZ

FREQS_HZ = np.arange(1, 2 * HOP_S * TOP_HZ + 1) / (2 * HOP_S)
# The squares of overlapping halves add up to one, so the variance is the same at all times.
WINDOW = np.sin(np.pi * np.arange(2 * HOP_POINTS + 1) / (2 * HOP_POINTS))


class Noise:
    """Independent sources of coloured noise, made by overlap-add.

    Each segment is the inverse FFT of a random spectrum, under a sine window, and has a seed of its
    own. Segments overlap by half.
    """

    def __init__(
        self, power: NDArray[np.float64], n_sources: int, seed: int, purpose: Purpose, *address: int
    ) -> None:
        """`power` is each source's variance at each of `FREQS_HZ`."""
        self._amplitudes = HOP_POINTS * np.sqrt(power)
        self._n_sources = n_sources
        self._seed = seed
        self._purpose = purpose
        self._address = address
        # A read across the edge of a hop touches three.
        self._segment = lru_cache(3)(self._render_segment)

    def at(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns (n_sources, n_times) values, for times from zero on."""
        hops, points = np.divmod(times_s * POINTS_HZ, HOP_POINTS)
        values = np.zeros((self._n_sources, len(times_s)))
        for hop in np.unique(hops):
            within = hops == hop
            # Each time lies between two points, in the second half of one segment and the first
            # half of the next.
            left = points[within].astype(np.intp)
            fraction = points[within] - left
            ending = self._segment(int(hop))
            beginning = self._segment(int(hop) + 1)
            before = ending[:, HOP_POINTS + left] + beginning[:, left]
            after = ending[:, HOP_POINTS + left + 1] + beginning[:, left + 1]
            values[:, within] = before + fraction * (after - before)
        return values

    def _render_segment(self, number: int) -> NDArray[np.float64]:
        """Returns the windowed segment that is centred on `number` hops, with both ends."""
        rng = generator(self._seed, self._purpose, *self._address, number)
        real, imaginary = rng.standard_normal((2, self._n_sources, len(FREQS_HZ)))
        spectrum = self._amplitudes * (real + 1j * imaginary)
        with_zero_hz = np.pad(spectrum, ((0, 0), (1, 0)))
        segment = irfft(with_zero_hz, 2 * HOP_POINTS)
        with_last_point = np.pad(segment, ((0, 0), (0, 1)))
        return with_last_point * WINDOW
