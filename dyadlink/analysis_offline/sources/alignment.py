"""Aligns an audio file with an EEG or MEG recording that has an audio loop-back channel.

A cross-correlation of the two loudness curves gives a rough offset. From there `AudioCopyDelay`
measures the delay segment by segment, and a linear fit to those gives the offset and the drift.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import soxr
from scipy import signal

from dyadlink.analysis_offline.study import Span, StudyVoice
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.timeline import ROUNDING_S
from dyadlink.signals import Floats
from dyadlink.sync.delay.by_audio_copy import REASONS, WINDOW_S, AudioCopyDelay

# The rough search compares loudness at this rate, which an hour's drift does not spoil.
LOUDNESS_SFREQ = 20
# Below this the loop-back channel has the amplifier's drift, and the audio has rumble.
HIGH_PASS_HZ = 30.0
# The channel must hold an octave above that, and two of the segments in which a delay is measured.
MIN_SFREQ = 4 * HIGH_PASS_HZ
MIN_LENGTH_S = 8
READ_S = 60
# Delays that are further than this from their linear fit mean that a file has lost samples.
MAX_SCATTER_S = 0.005
# Over a shorter time, noise would pass for drift.
MIN_DRIFT_SPAN_S = 30.0
# A channel that follows the loudness this closely holds the envelope.
MIN_ENVELOPE_CORRELATION = 0.7


class Alignment(NamedTuple):
    """Time t of the audio is time `offset_s + t * (1 + drift)` of the EEG or MEG file.

    95 % of the measured delays lie within `scatter_s` of that. `known_s` are the first and
    the last time of the audio at which it is known to hold: its start, unless `is_measured`.
    """

    offset_s: float
    drift: float = 0.0
    scatter_s: float = 0.0
    known_s: Span = (ROUNDING_S, ROUNDING_S)
    is_measured: bool = False


@dataclass
class _MixedAudio:
    """The sum of some voices, placed at `offset_s` in the EEG or MEG file's time.

    It has the methods that `AudioCopyDelay` needs of a recorded sound.
    """

    sfreq: float
    offset_s: float
    voices: list[StudyVoice]

    def read(self, start: int, stop: int) -> Floats:
        return np.asarray(np.sum([voice.read(start, stop) for voice in self.voices], axis=0))

    def local_s(self, frames: Floats) -> Floats:
        return self.offset_s + frames / self.sfreq

    def frame_at(self, local_s: Floats) -> Floats:
        return (local_s - self.offset_s) * self.sfreq


def align(loop_back: Floats, sfreq: float, voices: list[StudyVoice], channel: str) -> Alignment:
    """Aligns the voices with a loop-back channel, (samples,), which may hold any or all of them.

    `channel` names it in messages.
    """
    audio_sfreq = voices[0].sfreq
    voices = [voice for voice in voices if voice.sfreq == audio_sfreq]
    audio = _resample(_MixedAudio(audio_sfreq, 0.0, voices), sfreq)
    loop_back = np.nan_to_num(loop_back)
    if sfreq < MIN_SFREQ or min(len(loop_back), len(audio)) < MIN_LENGTH_S * sfreq:
        raise DyadlinkError(
            f"{channel} is too short, or too slowly sampled, to align the audio by. Give offset_s."
        )
    rough_s = _rough_offset_s(loop_back, audio, sfreq)
    finder = AudioCopyDelay(sfreq, _MixedAudio(audio_sfreq, rough_s, voices))
    step = round(READ_S * sfreq)
    for first in range(0, len(loop_back), step):
        chunk = loop_back[first : first + step]
        finder.add(chunk, (first + np.arange(len(chunk))) / sfreq)
    points = finder.points
    if not points:
        cause = _explain_failure(finder, loop_back, sfreq, voices)
        raise DyadlinkError(f"{channel} does not align the audio: {cause}")
    times_s = np.array([point.at_s - rough_s for point in points])
    delays_s = np.array([point.delay_s + rough_s for point in points])
    alignment = _fit_line(times_s, delays_s)
    if alignment.scatter_s > MAX_SCATTER_S:
        raise DyadlinkError(
            f"By {channel}, the delay of the audio varies by {1000 * alignment.scatter_s:.0f} ms, "
            "as when a file has lost samples or was paused. Cut both files there, and list the "
            "parts."
        )
    return alignment


def _explain_failure(
    finder: AudioCopyDelay, loop_back: Floats, sfreq: float, voices: list[StudyVoice]
) -> str:
    """Returns a clause on the cause, and a remedy. Some devices put out a sound's envelope."""
    mixes = [[voice] for voice in voices]
    if len(voices) > 1:
        mixes.append(voices)
    correlation, offset_s = max(_match_envelope(loop_back, sfreq, mix) for mix in mixes)
    if correlation > MIN_ENVELOPE_CORRELATION:
        return (
            "it holds the sound's envelope, and audio_copy needs its waveform. Give offset_s "
            f"instead, which by the envelope is roughly {offset_s:.1f}."
        )
    reason = finder.failure_reason()
    if reason == REASONS["unlike"]:  # the rough search has covered more than the finder knows of
        reason = "no part of it has the audio's waveform"
    return f"{reason}. Check audio_copy and sound, or give offset_s."


def _match_envelope(
    loop_back: Floats, sfreq: float, voices: list[StudyVoice]
) -> tuple[float, float]:
    """Returns the best correlation with the voices' envelope, of either sign, and its offset."""
    recorded = _bin_means(loop_back - loop_back.mean(), sfreq)
    audio = _MixedAudio(voices[0].sfreq, 0.0, voices)
    envelope = _bin_means(_resample(audio, sfreq, is_rectified=True), sfreq)
    if not len(envelope):
        return 0.0, 0.0
    envelope -= envelope.mean()
    products = abs(signal.correlate(recorded, envelope))
    lag = signal.correlation_lags(len(recorded), len(envelope))[products.argmax()]
    overlap = recorded[max(0, lag) : lag + len(envelope)]
    perfect = np.linalg.norm(overlap) * np.linalg.norm(envelope)
    return float(products.max() / perfect) if perfect else 0.0, float(lag / LOUDNESS_SFREQ)


def _fit_line(times_s: Floats, delays_s: Floats) -> Alignment:
    drift = np.polyfit(times_s, delays_s, 1)[0] if np.ptp(times_s) > MIN_DRIFT_SPAN_S else 0.0
    offset_s = float(np.mean(delays_s - drift * times_s))
    residuals_s = delays_s - offset_s - drift * times_s
    scatter_s = float(np.percentile(abs(residuals_s), 95))
    fitting_s = times_s[abs(residuals_s) <= max(scatter_s, MAX_SCATTER_S)]
    # A segment that has a pause in it may match by the part on either side.
    known_s = (float(fitting_s.min()) + WINDOW_S / 2, float(fitting_s.max()) - WINDOW_S / 2)
    return Alignment(offset_s, float(drift), scatter_s, known_s, is_measured=True)


def _resample(audio: _MixedAudio, sfreq: float, is_rectified: bool = False) -> Floats:
    n_frames = max(voice.n_frames for voice in audio.voices)
    resampler = soxr.ResampleStream(audio.sfreq, sfreq, 1)
    step = round(READ_S * audio.sfreq)
    chunks = [np.zeros(0)]
    for start in range(0, n_frames, step):
        frames = audio.read(start, min(start + step, n_frames)).astype(np.float32)
        chunks.append(resampler.resample_chunk(abs(frames) if is_rectified else frames))
    return np.concatenate(chunks)


def _rough_offset_s(loop_back: Floats, audio: Floats, sfreq: float) -> float:
    """Returns the lag at which the two loudness curves correlate best."""
    recorded = _loudness(loop_back, sfreq)
    original = _loudness(audio, sfreq)
    best = signal.correlate(recorded, original).argmax()
    return float(signal.correlation_lags(len(recorded), len(original))[best] / LOUDNESS_SFREQ)


def _loudness(samples: Floats, sfreq: float) -> Floats:
    """Returns a compressed envelope with zero mean, at `LOUDNESS_SFREQ`."""
    high_pass = signal.butter(2, HIGH_PASS_HZ, "highpass", fs=sfreq, output="sos")
    magnitudes = abs(signal.sosfiltfilt(high_pass, samples))
    # The root keeps one loud noise from outweighing all the speech.
    loudness = np.sqrt(_bin_means(magnitudes, sfreq))
    return np.asarray(loudness - loudness.mean())


def _bin_means(samples: Floats, sfreq: float) -> Floats:
    """Returns the samples averaged down to `LOUDNESS_SFREQ`."""
    bins = (np.arange(len(samples)) * LOUDNESS_SFREQ / sfreq).astype(int)
    return np.asarray(np.bincount(bins, samples) / np.bincount(bins))
