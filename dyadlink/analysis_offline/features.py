"""A voice's features on the grid. The envelope and the mel bands are the live engine's."""

import importlib.util

import numpy as np
import soxr

from dyadlink.analysis_offline.study import StudyVoice
from dyadlink.analysis_online.speech.envelope import Envelope
from dyadlink.analysis_online.speech.mel import FLOOR_DB, N_BANDS, SPEECH_SFREQ, mixed_db
from dyadlink.signals import GRID_SFREQ, Block, Floats, Signal

BY_PRAAT = ("pitch", "shimmer")
READ_S = 30
LOW_VOICE_HZ = (50.0, 300.0)
HIGH_VOICE_HZ = (75.0, 500.0)
# Between the usual medians of men and of women.
HIGH_FROM_HZ = 165.0
# Shimmer is over the periods of this much sound, with Praat's limits on what is a period.
SHIMMER_S = 0.1
LONGEST_PERIOD_S = 0.02
MAX_AMPLITUDE_FACTOR = 1.6


def has_praat() -> bool:
    return importlib.util.find_spec("parselmouth") is not None


def spectral(voice: StudyVoice, n_points: int) -> dict[str, Floats]:
    """The envelope as (1, points), and the mel bands as (16, points)."""
    rows = np.zeros((1 + N_BANDS, n_points), np.float32)
    rows[1:] = FLOOR_DB
    gridder = Envelope(Signal("spoken", ""), voice.sfreq, mel=True)
    step = round(READ_S * voice.sfreq)
    done = []
    for start in range(0, voice.n_frames, step):
        frames = np.arange(start, min(start + step, voice.n_frames))
        sound = voice.read(start, start + len(frames))
        done += gridder.push(Block(sound[None], frames / voice.sfreq))
    for block in done + gridder.finish():
        rows[:, block.index : block.stop] = block.data[:, : max(0, n_points - block.index)]
    return {"envelope": rows[:1], "mel": rows[1:]}


def prosodic(voice: StudyVoice, n_points: int) -> dict[str, Floats]:
    """Pitch in Hz and local shimmer, each as (1, points), and 0 where there is no voice."""
    import parselmouth
    from parselmouth.praat import call

    stream = soxr.ResampleStream(voice.sfreq, SPEECH_SFREQ, 1)
    step = round(READ_S * voice.sfreq)
    parts = [
        stream.resample_chunk(voice.read(at, min(at + step, voice.n_frames)).astype(np.float32))
        for at in range(0, voice.n_frames, step)
    ]
    sound = parselmouth.Sound(np.concatenate(parts), SPEECH_SFREQ)
    times_s = np.arange(n_points) / GRID_SFREQ
    nothing = np.zeros((1, n_points), np.float32)
    rough = sound.to_pitch(0.05, LOW_VOICE_HZ[0], HIGH_VOICE_HZ[1]).selected_array["frequency"]
    if not rough.any():
        return dict.fromkeys(BY_PRAAT, nothing)
    is_high = np.median(rough[rough > 0]) > HIGH_FROM_HZ
    pitch = sound.to_pitch(1 / GRID_SFREQ, *(HIGH_VOICE_HZ if is_high else LOW_VOICE_HZ))
    frames = np.rint((times_s - pitch.x1) / pitch.dx).astype(int).clip(0, pitch.nx - 1)
    hz = pitch.selected_array["frequency"][frames]
    pulses = call([sound, pitch], "To PointProcess (cc)")
    if call(pulses, "Get number of points") < 3:
        return {"pitch": hz[None], "shimmer": nothing}
    peaks = call([pulses, sound], "To AmplitudeTier (period)", 0, 0, 1e-4, LONGEST_PERIOD_S, 1.3)
    at_s, sizes = call(call(peaks, "Down to TableOfReal"), "To Matrix").values.T
    return {"pitch": hz[None], "shimmer": (shimmer(at_s, sizes, times_s) * (hz > 0))[None]}


def shimmer(at_s: Floats, sizes: Floats, times_s: Floats) -> Floats:
    """Praat's local shimmer, of periods with those `sizes`, in the stretch before each time.

    Asking Praat for each stretch would take a hundred times as long.
    """
    ratios = sizes[1:] / sizes[:-1]
    counts = np.diff(at_s) <= LONGEST_PERIOD_S
    counts &= np.maximum(ratios, 1 / ratios) <= MAX_AMPLITUDE_FACTOR
    first, stop = (np.searchsorted(at_s[1:], s) for s in (times_s - SHIMMER_S, times_s))
    totals = (np.cumsum([0, *(counts * values)]) for values in (abs(np.diff(sizes)), sizes[:-1]))
    change, size = (total[stop] - total[first] for total in totals)
    return np.asarray(np.divide(change, size, out=np.zeros(len(size)), where=size > 0))


def mixed(feature: str, sounds: list[Floats]) -> Floats:
    """Of several voices at one ear."""
    if feature == "mel":
        return mixed_db(sounds)
    return np.asarray((np.sum if feature == "envelope" else np.max)(sounds, axis=0))
