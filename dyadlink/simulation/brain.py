"""Simulated EEG: 1/f background, alpha, the response to speech and the coupling, mixed linearly."""

import math

import numpy as np
from numpy.typing import NDArray

from dyadlink.simulation import scalp
from dyadlink.simulation.blocks import Blocks
from dyadlink.simulation.coupling import Coupling, gain, spectrum
from dyadlink.simulation.noise import FREQS_HZ, Noise
from dyadlink.simulation.response import SpeechResponse
from dyadlink.simulation.seeds import Purpose, generator

# From the lowest rate that holds the beta band, to the limits of an amplifier in a session.
SFREQ_RANGE = (64.0, 20_000.0)
MAX_CHANNELS = 1024
# Long enough to hide the cost of a call, and short enough that no live read takes long.
BLOCK_S = 0.25
MAX_BLOCK_SAMPLES = 1024
# Where an amplifier's anti-aliasing filter cuts, as a fraction of its rate.
PASSBAND = 0.45

BACKGROUND_RMS_V = 12e-6
# Patches that overlap, so that neighbouring electrodes are alike and distant ones are not.
BACKGROUND_SOURCES = 40
BACKGROUND_WIDTH = 0.35
# The 1/f slope levels off at both ends, as it does behind an amplifier's filters.
HIGH_PASS_HZ = 0.4
LOW_PASS_HZ = 70.0
# The orders of those two Butterworth filters.
HIGH_PASS_ORDER = 2
LOW_PASS_ORDER = 6
# Independent at each electrode, which gives the data full rank however dense the cap.
ELECTRODE_RMS_V = 1e-6

# Left and right occipital, and parietal.
ALPHA_TOWARDS = ((-0.4, -0.9, 0.2), (0.4, -0.9, 0.2), (0.0, -0.75, 0.65))
ALPHA_WIDTH = 0.5
ALPHA_RMS_V = 7e-6
ALPHA_PEAK_HZ = (9.7, 10.8)
# A sharper peak would hold its phase for so long that strangers would look coupled in 4 s.
ALPHA_SD_HZ = 0.8

# FCz, and as broad as an auditory response is against the mastoids.
RESPONSE_TOWARDS = (0.0, 0.39, 0.92)
RESPONSE_WIDTH = 1.0
# CPz, and broader still: a mean over all pairs of channels rises only if most of them take part.
COUPLING_TOWARDS = (0.0, -0.39, 0.92)
COUPLING_WIDTH = 1.8
# The rhythm's power over the noise's in its band at strength 1. It makes the mean PLV 0.6.
COUPLING_SNR = 2.3


class Brain:
    """What one person's amplifier records. Made by `Dyad.brain`.

    Attributes:
        ch_names: BioSemi's for the sizes of its caps, otherwise EEG001 and so on.
        positions: (n_channels, 3) metres, in MNE's head coordinates.
        response_pattern: (n_channels,) gains by which `Dyad.trf` reaches the channels, up to 1.
        coupling_pattern: (n_channels,) relative gains of the shared rhythm, up to 1.
    """

    def __init__(
        self,
        response: SpeechResponse,
        coupling: Coupling | None,
        person: int,
        sfreq: float,
        n_channels: int,
    ) -> None:
        _check(coupling, sfreq, n_channels)
        self.sfreq = float(sfreq)
        self.ch_names, self.positions = scalp.cap(n_channels)
        self.response_pattern = scalp.spread(self.positions, RESPONSE_TOWARDS, RESPONSE_WIDTH)[:, 0]
        self.coupling_pattern = scalp.spread(self.positions, COUPLING_TOWARDS, COUPLING_WIDTH)[:, 0]
        self._response = response
        self._coupling = coupling
        self._person = person
        seed = response.conversation.seed
        self._seed = seed

        rng = generator(seed, Purpose.HEAD, person)
        patches = scalp.spiral(BACKGROUND_SOURCES, twist=rng.uniform(0, 2 * np.pi))
        background_gains = scalp.spread(self.positions, patches, BACKGROUND_WIDTH)
        background_gains /= np.linalg.norm(background_gains, axis=1, keepdims=True)
        background_power = np.where(PASSBAND * sfreq >= FREQS_HZ, _background_power(), 0)
        self._background = Noise(background_power, len(patches), seed, Purpose.BACKGROUND, person)

        alpha_gains = scalp.spread(self.positions, ALPHA_TOWARDS, ALPHA_WIDTH)
        alpha_power = _alpha_power(rng.uniform(*ALPHA_PEAK_HZ))
        self._alpha = Noise(alpha_power, len(ALPHA_TOWARDS), seed, Purpose.ALPHA, person)

        gains = [background_gains, alpha_gains, self.response_pattern]
        self._rhythm: Noise | None = None
        if coupling is not None:
            # No person in its address: this is the one source that all brains share.
            self._rhythm = Noise(spectrum(coupling), 1, seed, Purpose.COUPLING)
            low_hz, high_hz = coupling.band_hz
            in_band = (low_hz <= FREQS_HZ) & (high_hz > FREQS_HZ)
            alpha_by_channel = alpha_power[in_band].sum() * (alpha_gains**2).sum(axis=1)
            noise_power = background_power[in_band].sum() + alpha_by_channel
            gains.append(_coupling_gains(self.coupling_pattern, noise_power))
        self._gains = np.column_stack(gains).astype(np.float32)  # (channels, sources)

        self._block_samples = min(math.ceil(BLOCK_S * sfreq), MAX_BLOCK_SAMPLES)
        self._blocks = Blocks(self._render_block, n_channels, self._block_samples)

    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        """Returns samples [start, stop), shaped (n_channels, stop - start), in volts."""
        return self._blocks.read(start, stop)

    def _render_block(self, number: int) -> NDArray[np.float32]:
        times_s = (number * self._block_samples + np.arange(self._block_samples)) / self.sfreq
        sources = [
            self._background.at(times_s),
            self._alpha.at(times_s),
            self._response.at(self._person, times_s),
        ]
        if self._coupling is not None and self._rhythm is not None:
            sources.append(gain(self._coupling, times_s) * self._rhythm.at(times_s))
        rng = generator(self._seed, Purpose.ELECTRODES, self._person, number)
        block = rng.standard_normal((len(self._gains), self._block_samples), np.float32)
        block *= ELECTRODE_RMS_V
        # Not a matrix product: BLAS rounds differently with each number of threads.
        block += np.einsum("cs,st->ct", self._gains, np.vstack(sources, dtype=np.float32))
        return block


def _check(coupling: Coupling | None, sfreq: float, n_channels: int) -> None:
    if not SFREQ_RANGE[0] <= sfreq <= SFREQ_RANGE[1]:
        raise ValueError(
            f"A brain's sfreq must be {SFREQ_RANGE[0]:g} to {SFREQ_RANGE[1]:g} Hz, not {sfreq}."
        )
    if not isinstance(n_channels, int | np.integer) or not 1 <= n_channels <= MAX_CHANNELS:
        raise ValueError(
            f"n_channels must be an integer from 1 to {MAX_CHANNELS}, not {n_channels!r}."
        )
    if coupling is not None and coupling.band_hz[1] > PASSBAND * sfreq:
        raise ValueError(
            f"Coupling up to {coupling.band_hz[1]:g} Hz needs an sfreq of at least "
            f"{math.ceil(coupling.band_hz[1] / PASSBAND)} Hz, not {sfreq:g}."
        )


def _coupling_gains(
    pattern: NDArray[np.float64], noise_power: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Returns the shared rhythm's (channels,) gains in volts, from the noise's power in its band.

    Scaled to that noise, a strength means the same in any band.
    """
    # The mean is geometric, or the few channels with strong alpha would decide it.
    typical_power = np.exp(np.log(noise_power / pattern**2).mean())
    return np.asarray(np.sqrt(COUPLING_SNR * typical_power) * pattern)


def _background_power() -> NDArray[np.float64]:
    """Returns the background's variance at each of `FREQS_HZ`, in square volts."""
    high_pass = 1 / (1 + (HIGH_PASS_HZ / FREQS_HZ) ** (2 * HIGH_PASS_ORDER))
    low_pass = 1 / (1 + (FREQS_HZ / LOW_PASS_HZ) ** (2 * LOW_PASS_ORDER))
    power = high_pass * low_pass / FREQS_HZ
    return BACKGROUND_RMS_V**2 * power / float(power.sum())


def _alpha_power(peak_hz: float) -> NDArray[np.float64]:
    """Returns an alpha source's variance at each of `FREQS_HZ`, in square volts."""
    power = np.exp(-(((FREQS_HZ - peak_hz) / ALPHA_SD_HZ) ** 2) / 2)
    return ALPHA_RMS_V**2 * power / float(power.sum())
