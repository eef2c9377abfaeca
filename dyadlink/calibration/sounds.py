"""The sounds of a calibration, at any sound card's rate."""

import numpy as np

from dyadlink.config.stimuli import Stimulus
from dyadlink.hardware.audio.stimuli import TONE_PEAK, make_sound
from dyadlink.signals import Floats

PROBE_S = 0.04
# The band of speech, which every card, tube and earphone passes.
PROBE_HZ = np.arange(300, 3300, 1 / PROBE_S)
# Probes differ, so that one which comes seconds late is not taken for a later one.
N_PROBES = 17
# Baess et al. 2012.
TONE = Stimulus(tone_hz=500, duration_s=0.05, ramp_s=0.01)


def probe_sound(number: int, sfreq: int) -> Floats:
    """(frames,) of noise, about as high as the tone."""
    # The raw generator's numbers are the same in every version of NumPy.
    phases = np.random.PCG64(number % N_PROBES).random_raw(len(PROBE_HZ)) / 2.0**64
    times_s = np.arange(round(PROBE_S * sfreq)) / sfreq
    noise = np.sin(2 * np.pi * (PROBE_HZ[:, None] * times_s + phases[:, None])).sum(axis=0)
    ramp = np.minimum(1, np.minimum(times_s, PROBE_S - times_s) / 0.002)
    return np.asarray(TONE_PEAK / 3 * ramp * noise / np.sqrt(len(PROBE_HZ) / 2), np.float32)


def speech_noise_sound(seconds: float, sfreq: int) -> Floats:
    """Noise that falls off with pitch and swells at random, as speech does, and never repeats."""
    rng = np.random.default_rng(0)
    times_s = np.arange(round(seconds * sfreq)) / sfreq
    freqs_hz = np.fft.rfftfreq(len(times_s), 1 / sfreq)
    gains = ((freqs_hz > 40) & (freqs_hz < PROBE_HZ[-1])) / np.maximum(freqs_hz, 150)
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=len(times_s))) * gains, len(times_s))
    swells = np.pad(rng.random(round(8 * seconds)) ** 2, 1)
    noise *= np.interp(times_s, np.linspace(0, seconds, len(swells)), swells)
    return np.asarray(TONE_PEAK * noise / np.abs(noise).max(), np.float32)


def tone_sound(sfreq: int) -> Floats:
    return make_sound("tone", TONE, sfreq)
