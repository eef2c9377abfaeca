"""The sounds that the session file lists as stimuli."""

import hashlib

import numpy as np
import soxr

from dyadlink.config.stimuli import MAX_STIMULUS_S, Stimulus
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.source import length_s
from dyadlink.signals import Floats
from dyadlink.text import dotted

# About the level of speech, so that a tone with no gain given startles nobody.
TONE_PEAK = 0.1


def make_sound(name: str, stimulus: Stimulus, sfreq: int) -> Floats:
    """The stimulus as (frames,) at a sound card's rate. A file's channels are averaged."""
    if stimulus.tone_hz is None:
        file = _open(name, stimulus)
        sound = file.read(0, file.n_samples or 0).mean(axis=0)
        if file.layout.sfreq != sfreq:
            sound = soxr.resample(sound, file.layout.sfreq, sfreq)
    elif 2 * stimulus.tone_hz >= sfreq:
        raise DyadlinkError(
            f"{dotted('stimuli', name, 'tone_hz')} is too high for a sound card at {sfreq} Hz. "
            f"Keep it under {sfreq // 2}."
        )
    else:
        times_s = np.arange(round(stimulus.duration_s * sfreq)) / sfreq
        edge_s = np.minimum(times_s, stimulus.duration_s - times_s)
        ramp = np.minimum(1, edge_s / stimulus.ramp_s) if stimulus.ramp_s else 1
        sound = TONE_PEAK * ramp * np.sin(2 * np.pi * stimulus.tone_hz * times_s)
    return np.asarray(sound * 10 ** (stimulus.gain_db / 20), dtype=np.float32)


def checksum(name: str, stimulus: Stimulus) -> str:
    """Tells whether two sites hold the same file."""
    assert stimulus.file is not None
    _open(name, stimulus)
    with stimulus.file.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def _open(name: str, stimulus: Stimulus) -> SoundFile:
    assert stimulus.file is not None
    file = SoundFile(stimulus.file)
    if not 0 < length_s(file) <= MAX_STIMULUS_S:
        raise DyadlinkError(
            f"{dotted('stimuli', name, 'file')} lasts {length_s(file):.0f} s. Give a sound that is "
            f"not empty and within the limit of {MAX_STIMULUS_S:.0f} s."
        )
    return file
