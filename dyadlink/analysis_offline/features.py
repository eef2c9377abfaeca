"""Speech features of a whole audio track, on the common 128 Hz time grid.

The envelope and the mel bands are the live engine's. Pitch and shimmer come from Praat.
"""

import importlib.util
from collections.abc import Iterator

import numpy as np
import soxr

from dyadlink.analysis_offline.study import StudyVoice
from dyadlink.analysis_online.speech.envelope import Envelope
from dyadlink.analysis_online.speech.mel import FLOOR_DB, N_BANDS, SPEECH_SFREQ, mixed_db
from dyadlink.signals import GRID_SFREQ, Block, Floats, Signal

BY_PRAAT = ("pitch", "shimmer")
READ_S = 30
# A first, coarse pitch track decides in which of two ranges the fine one searches.
COARSE_STEP_S = 0.05
LOW_VOICE_HZ = (50.0, 300.0)
HIGH_VOICE_HZ = (75.0, 500.0)
# Between the usual medians of men and of women.
HIGH_FROM_HZ = 165.0
# Shimmer is taken over the glottal periods in this much audio.
SHIMMER_S = 0.1
MIN_PULSES = 3
# Praat's default limits on what counts as a period, and on how much two neighbours may differ.
SHORTEST_PERIOD_S = 1e-4
LONGEST_PERIOD_S = 0.02
MAX_PERIOD_FACTOR = 1.3
MAX_AMPLITUDE_FACTOR = 1.6


def has_praat() -> bool:
    return importlib.util.find_spec("parselmouth") is not None


def spectral(voice: StudyVoice, n_points: int) -> dict[str, Floats]:
    """Returns the "envelope" as (1, points), and "mel" in dB as (16, points)."""
    extractor = Envelope(Signal("spoken", ""), voice.sfreq, mel=True)
    blocks = []
    for start, audio in _read_chunks(voice):
        times_s = np.arange(start, start + len(audio)) / voice.sfreq
        blocks += extractor.push(Block(audio[np.newaxis], times_s))
    blocks += extractor.finish()
    rows = np.zeros((1 + N_BANDS, n_points), np.float32)  # silence where the audio has ended
    rows[1:] = FLOOR_DB
    for block in blocks:
        n_remaining = max(0, n_points - block.index)
        rows[:, block.index : block.stop] = block.data[:, :n_remaining]
    return {"envelope": rows[:1], "mel": rows[1:]}


def prosodic(voice: StudyVoice, n_points: int) -> dict[str, Floats]:
    """Returns "pitch" in Hz and local "shimmer", each as (1, points), and 0 where unvoiced."""
    import parselmouth
    from parselmouth.praat import call

    resampler = soxr.ResampleStream(voice.sfreq, SPEECH_SFREQ, 1)
    chunks = [
        resampler.resample_chunk(audio.astype(np.float32)) for _, audio in _read_chunks(voice)
    ]
    sound = parselmouth.Sound(np.concatenate(chunks), SPEECH_SFREQ)
    times_s = np.arange(n_points) / GRID_SFREQ
    zeros = np.zeros((1, n_points), np.float32)

    coarse = sound.to_pitch(COARSE_STEP_S, LOW_VOICE_HZ[0], HIGH_VOICE_HZ[1])
    coarse_hz = coarse.selected_array["frequency"]
    if not coarse_hz.any():
        return {"pitch": zeros, "shimmer": zeros}
    is_high = np.median(coarse_hz[coarse_hz > 0]) > HIGH_FROM_HZ
    floor_hz, ceiling_hz = HIGH_VOICE_HZ if is_high else LOW_VOICE_HZ
    pitch = sound.to_pitch(1 / GRID_SFREQ, floor_hz, ceiling_hz)
    nearest_frames = np.rint((times_s - pitch.x1) / pitch.dx).astype(int).clip(0, pitch.nx - 1)
    pitch_hz = pitch.selected_array["frequency"][nearest_frames]

    pulses = call([sound, pitch], "To PointProcess (cc)")
    if call(pulses, "Get number of points") < MIN_PULSES:
        return {"pitch": pitch_hz[np.newaxis], "shimmer": zeros}
    whole_sound = (0, 0)
    period_limits = (SHORTEST_PERIOD_S, LONGEST_PERIOD_S, MAX_PERIOD_FACTOR)
    tier = call([pulses, sound], "To AmplitudeTier (period)", *whole_sound, *period_limits)
    periods_s, amplitudes = call(call(tier, "Down to TableOfReal"), "To Matrix").values.T
    shimmer = np.where(pitch_hz > 0, local_shimmer(periods_s, amplitudes, times_s), 0)
    return {"pitch": pitch_hz[np.newaxis], "shimmer": shimmer[np.newaxis]}


def local_shimmer(periods_s: Floats, amplitudes: Floats, times_s: Floats) -> Floats:
    """Returns Praat's local shimmer over the `SHIMMER_S` before each of `times_s`.

    That is the mean absolute difference between the amplitudes of neighbouring periods, over their
    mean amplitude. `periods_s` are the periods' times. Asking Praat for each window would take a
    hundred times as long.
    """
    ratios = amplitudes[1:] / amplitudes[:-1]
    is_valid_pair = np.diff(periods_s) <= LONGEST_PERIOD_S
    is_valid_pair &= np.maximum(ratios, 1 / ratios) <= MAX_AMPLITUDE_FACTOR
    first = np.searchsorted(periods_s[1:], times_s - SHIMMER_S)
    stop = np.searchsorted(periods_s[1:], times_s)

    def window_sums(values: Floats) -> Floats:
        cumulative = np.cumsum(np.append(0, np.where(is_valid_pair, values, 0)))
        return np.asarray(cumulative[stop] - cumulative[first])

    differences = window_sums(abs(np.diff(amplitudes)))
    totals = window_sums(amplitudes[:-1])
    return np.asarray(np.divide(differences, totals, out=np.zeros(len(totals)), where=totals > 0))


def mix(feature: str, voices: list[Floats]) -> Floats:
    """Combines one feature of several voices that reach the same ear. Each is (rows, points)."""
    if feature == "mel":
        return mixed_db(voices)
    if feature == "envelope":
        return np.asarray(np.sum(voices, axis=0))
    return np.asarray(np.max(voices, axis=0))


def _read_chunks(voice: StudyVoice) -> Iterator[tuple[int, Floats]]:
    """Yields each chunk's first frame, and its audio."""
    step = round(READ_S * voice.sfreq)
    for start in range(0, voice.n_frames, step):
        yield start, voice.read(start, min(start + step, voice.n_frames))
