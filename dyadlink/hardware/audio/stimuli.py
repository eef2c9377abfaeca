"""Makes the audio of the stimuli that the session file lists: tones, and files."""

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
    """Returns a stimulus as (frames,) at `sfreq` Hz, with its gain applied."""
    if stimulus.tone_hz is None:
        audio = _read_file(name, stimulus, sfreq)
    elif 2 * stimulus.tone_hz >= sfreq:
        raise DyadlinkError(
            f"{dotted('stimuli', name, 'tone_hz')} is too high for an audio interface at "
            f"{sfreq} Hz. Keep it under {sfreq // 2}."
        )
    else:
        audio = _make_tone(stimulus.tone_hz, stimulus.duration_s, stimulus.ramp_s, sfreq)
    return np.asarray(audio * 10 ** (stimulus.gain_db / 20), dtype=np.float32)


def _read_file(name: str, stimulus: Stimulus, sfreq: int) -> Floats:
    """Returns the average across the file's channels, resampled."""
    file = _open(name, stimulus)
    audio: Floats = file.read(0, file.n_samples or 0).mean(axis=0)
    if file.layout.sfreq != sfreq:
        audio = soxr.resample(audio, file.layout.sfreq, sfreq)
    return audio


def _make_tone(tone_hz: float, duration_s: float, ramp_s: float, sfreq: int) -> Floats:
    """Returns a sine with a linear ramp at each end."""
    times_s = np.arange(round(duration_s * sfreq)) / sfreq
    from_edge_s = np.minimum(times_s, duration_s - times_s)
    envelope = np.minimum(1, from_edge_s / ramp_s) if ramp_s else 1
    return np.asarray(TONE_PEAK * envelope * np.sin(2 * np.pi * tone_hz * times_s))


def checksum(name: str, stimulus: Stimulus) -> str:
    """Returns a short hash of a stimulus's file, by which two sites compare their copies."""
    assert stimulus.file is not None
    _open(name, stimulus)  # raises if it is not usable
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
