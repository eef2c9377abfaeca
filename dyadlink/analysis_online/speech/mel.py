"""Sixteen mel bands to 8 kHz, from frames of 1/128 s: Slaney's scale and areas, a Hann window."""

import numpy as np

from dyadlink.signals import GRID_SFREQ, Channel, Floats

SPEECH_SFREQ = 16_000
FRAME = SPEECH_SFREQ // GRID_SFREQ
N_BANDS = 16
# Digital silence has no level in dB. This is about a 16-bit converter's noise.
FLOOR_DB = -100.0

# The scale is linear to 1 kHz, which is 15 mel, and above rises by 27 mel for a factor of 6.4.
_MELS = np.linspace(0, 15 + 27 * np.log(SPEECH_SFREQ / 2000) / np.log(6.4), N_BANDS + 2)
_CORNERS_HZ = 1000 * np.where(_MELS < 15, _MELS / 15, 6.4 ** ((_MELS - 15) / 27))
_BINS_HZ = np.fft.rfftfreq(FRAME, 1 / SPEECH_SFREQ)
_TRIANGLES = np.array(
    [
        np.interp(_BINS_HZ, corners, [0, 2 / (corners[2] - corners[0]), 0])
        for corners in (_CORNERS_HZ[at : at + 3] for at in range(N_BANDS))
    ]
)
_WINDOW = np.hanning(FRAME + 1)[:-1]

MEL_BANDS = tuple(Channel(f"mel {hz:.0f} Hz", "misc", "dB") for hz in _CORNERS_HZ[1:-1])


def mel_db(frames: Floats) -> Floats:
    """(bands, frames) for sound at 16 kHz as (frames, `FRAME`)."""
    power = _TRIANGLES @ np.square(np.abs(np.fft.rfft(frames * _WINDOW))).T
    return np.asarray(10 * np.log10(np.maximum(power, 10 ** (FLOOR_DB / 10))))


def mixed_db(sounds: list[Floats]) -> Floats:
    """The bands of several sounds together. Unrelated voices add in power."""
    if len(sounds) == 1:
        return sounds[0]
    return np.asarray(10 * np.log10(np.sum(10 ** (np.array(sounds, float) / 10), axis=0)))
