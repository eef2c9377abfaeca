"""Audio, and an amplifier's loop-back channel of it, made with SciPy's filters and splines."""

import numpy as np
from scipy import ndimage, signal

START_S = 5000.0


class ArraySound:
    def __init__(self, samples, sfreq):
        self.samples = samples
        self.sfreq = sfreq

    def read(self, start, stop):
        frames = np.arange(start, stop)
        inside = (frames >= 0) & (frames < len(self.samples))
        return np.where(inside, self.samples[np.clip(frames, 0, len(self.samples) - 1)], 0)

    def local_s(self, frames):
        return START_S + frames / self.sfreq

    def frame_at(self, local_s):
        return (local_s - START_S) * self.sfreq


def copy_of(
    sound, sfreq, delay_s, *, order=4, edge=1 / 3, highpass_hz=1.0, drift_ppm=0, rate_error=0.0016
):
    """Returns (values, timestamps). Order 0 is a low-pass filter with no delay of its own.

    A causal filter's delay at brain frequencies is part of `delay_s`.
    """
    if order:
        sos = signal.butter(order, edge * sfreq, fs=sound.sfreq, output="sos")
        filtered = signal.sosfilt(sos, sound.samples)
        own_s = -np.angle(signal.sosfreqz(sos, [1.0], fs=sound.sfreq)[1][0]) / (2 * np.pi)
    else:
        sos = signal.butter(4, edge * sfreq, fs=sound.sfreq, output="sos")
        filtered = signal.sosfiltfilt(sos, sound.samples)
        own_s = 0.0
    coupling = signal.butter(1, highpass_hz, "highpass", fs=sound.sfreq, output="sos")
    filtered = signal.sosfilt(coupling, filtered)
    seconds = np.arange(0, len(filtered) / sound.sfreq, 1 / (sfreq * (1 + rate_error)))
    frames = (seconds * (1 - drift_ppm / 1e6) - (delay_s - own_s)) * sound.sfreq
    return ndimage.map_coordinates(filtered, [frames], order=3), START_S + seconds
