"""Finds where a sound file lies in a brain recording that has a copy of it on a channel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import soxr
from scipy import signal

from dyadlink.analysis_offline.study import StudyVoice
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Floats
from dyadlink.sync.delay.by_audio_copy import AudioCopyDelay

# The rough search compares loudness at this rate, which drift over an hour does not undo.
LOUDNESS_HZ = 20
# Under this the copy has the amplifier's drift, and the sound has rumble.
LOWEST_HZ = 30.0
READ_S = 60
# Delays that leave their line by more than this mean that one of the files has lost samples.
MAX_SCATTER_S = 0.005
# Over less, noise would pass for drift.
MIN_DRIFT_SPAN_S = 30.0


class Alignment(NamedTuple):
    """The sound's time t is the brain file's `offset_s + t * (1 + drift)`."""

    offset_s: float
    drift: float = 0.0
    scatter_s: float = 0.0


@dataclass
class _Shifted:
    """The sound as it lies, roughly, in the brain file's time."""

    sfreq: float
    offset_s: float
    voices: list[StudyVoice]

    def read(self, start: int, stop: int) -> Floats:
        return np.asarray(np.sum([voice.read(start, stop) for voice in self.voices], axis=0))

    def local_s(self, frames: Floats) -> Floats:
        return self.offset_s + frames / self.sfreq

    def frame_at(self, local_s: Floats) -> Floats:
        return (local_s - self.offset_s) * self.sfreq


def align(copy: Floats, sfreq: float, voices: list[StudyVoice], what: str) -> Alignment:
    """The copy may be of any of the voices, or of all. `what` names its channel."""
    voices = [voice for voice in voices if voice.sfreq == voices[0].sfreq]
    whole = _Shifted(voices[0].sfreq, 0.0, voices)
    sound = _at_rate(whole, max(voice.n_frames for voice in voices), sfreq)
    copy = np.nan_to_num(copy)
    if sfreq < 4 * LOWEST_HZ or min(len(copy), len(sound)) < 8 * sfreq:
        raise DyadlinkError(
            f"{what} is too short, or too slowly sampled, to align the sound by. Give offset_s."
        )
    theirs = _loudness(copy, sfreq)
    ours = _loudness(sound, sfreq)
    best = signal.correlate(theirs, ours).argmax()
    rough_s = signal.correlation_lags(len(theirs), len(ours))[best] / LOUDNESS_HZ
    finder = AudioCopyDelay(sfreq, _Shifted(whole.sfreq, rough_s, voices))
    step = round(READ_S * sfreq)
    for first in range(0, len(copy), step):
        part = copy[first : first + step]
        finder.add(part, (first + np.arange(len(part))) / sfreq)
    if not (points := finder.points):
        raise DyadlinkError(
            f"{what} does not align the sound: {finder.failure_reason()}. Check audio_copy and "
            "sound, or give offset_s."
        )
    times_s, delays_s = np.array([(p.at_s - rough_s, p.delay_s + rough_s) for p in points]).T
    drift = np.polyfit(times_s, delays_s, 1)[0] if np.ptp(times_s) > MIN_DRIFT_SPAN_S else 0.0
    offset_s = float(np.mean(delays_s - drift * times_s))
    scatter_s = float(np.percentile(abs(delays_s - offset_s - drift * times_s), 95))
    if scatter_s > MAX_SCATTER_S:
        raise DyadlinkError(
            f"By {what}, the delay of the sound wanders by {1000 * scatter_s:.0f} ms, as when a "
            "file has lost samples or was paused. Cut both files there, and list the parts."
        )
    return Alignment(offset_s, float(drift), scatter_s)


def _at_rate(sound: _Shifted, n_frames: int, sfreq: float) -> Floats:
    stream = soxr.ResampleStream(sound.sfreq, sfreq, 1)
    step = round(READ_S * sound.sfreq)
    starts = range(0, n_frames, step)
    parts = (sound.read(at, min(at + step, n_frames)).astype(np.float32) for at in starts)
    return np.concatenate([np.zeros(0), *map(stream.resample_chunk, parts)])


def _loudness(samples: Floats, sfreq: float) -> Floats:
    sections = signal.butter(2, LOWEST_HZ, "highpass", fs=sfreq, output="sos")
    size = abs(signal.sosfiltfilt(sections, samples))
    bins = (np.arange(len(size)) * LOUDNESS_HZ / sfreq).astype(int)
    # The root keeps one knock from outweighing all the speech.
    loudness = np.sqrt(np.bincount(bins, size) / np.bincount(bins))
    return np.asarray(loudness - loudness.mean())
