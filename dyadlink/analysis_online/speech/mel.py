"""A mel spectrogram: 16 bands to 8 kHz, from frames of 1/128 s with a Hann window.

The scale and the filters' areas are Slaney's, which are librosa's defaults.
"""

import numpy as np

from dyadlink.signals import GRID_SFREQ, Channel, Floats

SPEECH_SFREQ = 16_000
FRAME_SAMPLES = SPEECH_SFREQ // GRID_SFREQ
N_BANDS = 16
# Digital silence has no level in dB. This is about a 16-bit converter's noise.
FLOOR_DB = -100.0

# Slaney's scale is linear up to 1 kHz, which is 15 mel. Above, a factor of 6.4 adds 27 mel.
_KNEE_HZ = 1000
_KNEE_MEL = 15
_LOG_FACTOR = 6.4
_LOG_MEL = 27


def _corners_hz() -> Floats:
    """Returns (bands + 2,) frequencies. Band k rises from k, peaks at k + 1 and ends at k + 2."""
    nyquist_hz = SPEECH_SFREQ / 2
    top_mel = _KNEE_MEL + _LOG_MEL * np.log(nyquist_hz / _KNEE_HZ) / np.log(_LOG_FACTOR)
    mels = np.linspace(0, top_mel, N_BANDS + 2)
    linear = mels / _KNEE_MEL
    logarithmic = _LOG_FACTOR ** ((mels - _KNEE_MEL) / _LOG_MEL)
    return _KNEE_HZ * np.where(mels < _KNEE_MEL, linear, logarithmic)


def _triangular_filters(corners_hz: Floats) -> Floats:
    """Returns (bands, frequency bins): triangles that each have an area of 1."""
    bins_hz = np.fft.rfftfreq(FRAME_SAMPLES, 1 / SPEECH_SFREQ)
    triangles = []
    for band in range(N_BANDS):
        low, peak, high = corners_hz[band : band + 3]
        triangles.append(np.interp(bins_hz, [low, peak, high], [0, 2 / (high - low), 0]))
    return np.array(triangles)


_CORNERS_HZ = _corners_hz()
_FILTERS = _triangular_filters(_CORNERS_HZ)
_WINDOW = np.hanning(FRAME_SAMPLES + 1)[:-1]  # periodic

MEL_BANDS = tuple(Channel(f"mel {hz:.0f} Hz", "misc", "dB") for hz in _CORNERS_HZ[1:-1])


def mel_db(frames: Floats) -> Floats:
    """Returns (bands, frames) in dB, for audio at 16 kHz as (frames, `FRAME_SAMPLES`)."""
    spectra = np.square(np.abs(np.fft.rfft(frames * _WINDOW)))
    power = _FILTERS @ spectra.T
    return np.asarray(10 * np.log10(np.maximum(power, 10 ** (FLOOR_DB / 10))))


def mixed_db(sounds: list[Floats]) -> Floats:
    """Returns the bands of several sounds together, all in dB. Unrelated voices add in power."""
    if len(sounds) == 1:
        return sounds[0]
    powers = 10 ** (np.array(sounds, float) / 10)
    return np.asarray(10 * np.log10(powers.sum(axis=0)))
