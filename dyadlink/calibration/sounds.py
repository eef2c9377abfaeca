"""The sounds of a calibration, each as (frames,) at any audio interface's sampling rate."""

import numpy as np

from dyadlink.config.stimuli import Stimulus
from dyadlink.hardware.audio.stimuli import TONE_PEAK, make_sound
from dyadlink.signals import Floats

PROBE_S = 0.04
PROBE_RAMP_S = 0.002
# The band of speech, which every audio interface, tube and earphone passes.
PROBE_HZ = np.arange(300, 3300, 1 / PROBE_S)
# Noise peaks at about this many times its root mean square.
CREST_FACTOR = 3
# Probes differ, so that one which arrives seconds late is not mistaken for a later one.
N_PROBES = 17
# As in speech: nothing under the first, a flat spectrum up to the second, and a fall above it.
NOISE_LOWEST_HZ = 40
NOISE_CORNER_HZ = 150
# How often the noise's level changes, which is about as often as in speech.
NOISE_LEVELS_PER_S = 8
# As in Baess et al. 2012.
TONE = Stimulus(tone_hz=500, duration_s=0.05, ramp_s=0.01)


def probe_sound(number: int, sfreq: int) -> Floats:
    """Returns a noise burst (a multisine with random phases) that peaks about as the tone does."""
    # In cycles. The raw generator's numbers are the same in every version of NumPy.
    phases = np.random.PCG64(number % N_PROBES).random_raw(len(PROBE_HZ)) / 2.0**64
    times_s = np.arange(round(PROBE_S * sfreq)) / sfreq
    noise = np.sin(2 * np.pi * (PROBE_HZ[:, None] * times_s + phases[:, None])).sum(axis=0)
    noise_rms = np.sqrt(len(PROBE_HZ) / 2)
    ramp = np.minimum(1, np.minimum(times_s, PROBE_S - times_s) / PROBE_RAMP_S)
    return np.asarray(TONE_PEAK / CREST_FACTOR * ramp * noise / noise_rms, np.float32)


def speech_noise_sound(seconds: float, sfreq: int) -> Floats:
    """Returns speech-shaped noise whose level changes at random. It never repeats."""
    rng = np.random.default_rng(0)
    n_frames = round(seconds * sfreq)
    freqs_hz = np.fft.rfftfreq(n_frames, 1 / sfreq)
    is_in_band = (freqs_hz > NOISE_LOWEST_HZ) & (freqs_hz < PROBE_HZ[-1])
    gains = is_in_band / np.maximum(freqs_hz, NOISE_CORNER_HZ)
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=n_frames)) * gains, n_frames)
    levels = rng.random(round(NOISE_LEVELS_PER_S * seconds)) ** 2
    levels = np.pad(levels, 1)  # it begins and ends in silence
    noise *= np.interp(np.arange(n_frames) / sfreq, np.linspace(0, seconds, len(levels)), levels)
    return np.asarray(TONE_PEAK * noise / np.abs(noise).max(), np.float32)


def tone_sound(sfreq: int) -> Floats:
    return make_sound("tone", TONE, sfreq)
