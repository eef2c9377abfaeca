"""Conversations with a known truth, and short ways to put them through the speech part."""

import numpy as np
import soundfile
from scipy import signal

from dyadlink.analysis_online.plan import make_plan
from dyadlink.analysis_online.speech.envelope import Envelope
from dyadlink.analysis_online.speech.vad import VoiceActivityDetector
from dyadlink.analysis_online.trf.by_condition import ConditionTrfs
from dyadlink.config import Analysis
from dyadlink.signals import Channel, Signal
from dyadlink.simulation import Dyad
from rig.engine_driver import VOICE_A, gridded, part

TURNS_S = {"male": [(1, 12), (22, 30), (38, 48)], "female": [(13, 21), (31, 37), (42, 58)]}


def features(sound, sfreq=16_000, mel=False):
    times_s = np.arange(sound.shape[-1]) / sfreq
    return gridded(Envelope(VOICE_A, sfreq, mel=mel), sound, times_s).data


def detect(*sounds):
    return VoiceActivityDetector(len(sounds)).push(np.vstack([features(sound) for sound in sounds]))


def within(spans_s, n_samples):
    times_s = np.arange(n_samples) / 128
    return np.any([(times_s >= start) & (times_s < stop) for start, stop in spans_s], axis=0)


def layout_of(data):
    return {
        name: tuple(Channel(f"c{at}", "eeg", "volts") for at in range(len(rows)))
        for name, rows in data.items()
    }


def condition_trfs_for(data, analysis):
    layout = layout_of(data)
    return ConditionTrfs(analysis, layout, make_plan(analysis, layout))


def hops(data, hop=16):
    length = next(iter(data.values())).shape[1]
    return (part(data, at, at + hop) for at in range(0, length - hop + 1, hop))


def respond(data, analysis=None, **trf):
    """The final TRFs, and what was said of each hop."""
    analysis = analysis or Analysis(trf=trf)
    condition_trfs = condition_trfs_for(data, analysis)
    said = [condition_trfs.push(hop) for hop in hops(data, analysis.hop)]
    return condition_trfs.trfs(), said


def simulated(seconds, names="ab", n_channels=16, mel=False, rendered=False, seed=0, **truth):
    """Unless the voices are `rendered` as audio, their planted envelopes stand in, at less cost."""
    dyad = Dyad(seed, len(names), **truth)
    data = {}
    for person, name in enumerate(names):
        data[Signal("brain", name)] = dyad.brain(person, 128, n_channels).read(0, seconds * 128)
        if rendered:
            rows = features(dyad.voice(person).read(0, seconds * 16_000), mel=mel)
        else:
            rows = 3e-4 + dyad.envelope(person, np.arange(seconds * 128) / 128)[None]
        data[Signal("spoken", name)] = rows
    return dyad, data


def agreement_with_labels(folder, change=lambda sound: sound):
    """The fraction of frames of a real conversation in which speech is found as it was labelled."""
    sound, _ = soundfile.read(folder / "speech" / "sample.wav")
    lines = (folder / "speech" / "sample.rttm").read_text().splitlines()
    labels = [[float(cell) for cell in line.split()[3:5]] for line in lines]
    (found,) = detect(change(sound))
    return (found == within([(start, start + n) for start, n in labels], len(found))).mean()


def readers(folder):
    """Two real voices, as (2, samples), that take turns and at last read at once."""
    voices = np.zeros((2, 60 * 16_000))
    for voice, (name, turns_s) in zip(voices, TURNS_S.items(), strict=True):
        sound, _ = soundfile.read(folder / "speech" / f"reader-{name}.flac", frames=40 * 16_000)
        is_turn = np.repeat(within(turns_s, 60 * 128), 125)
        voice[is_turn] = sound[: is_turn.sum()]
    return voices


def one_room(voices, crosstalk_db, reverberation_s=0.0):
    """Each microphone also has the other voice from 1 m away, and noise at -70 dB."""
    rng = np.random.default_rng(0)
    path = np.zeros(8000)
    if reverberation_s:
        path = rng.normal(size=8000) * 10 ** (-3 * np.arange(8000) / 16_000 / reverberation_s)
        path[:100] = 0
        path /= np.linalg.norm(path)
    path[48] = 1
    path *= 10 ** (crosstalk_db / 20) / np.linalg.norm(path)
    picked_up = signal.oaconvolve(voices[::-1], path[None], axes=1)[:, : voices.shape[1]]
    return voices + picked_up + 3e-4 * rng.normal(size=voices.shape)


def told_apart(voices, found):
    """The fractions of frames with the right speakers: where one is loud, and where both are."""
    levels = np.sqrt(np.square(voices).reshape(2, -1, 125).mean(axis=2))
    loud = levels > 0.1 * np.percentile(levels, 99, axis=1, keepdims=True)
    has_turn = np.array([within(turns_s, levels.shape[1]) for turns_s in TURNS_S.values()])
    alone = (loud & ~has_turn[::-1]).any(axis=0)
    return (found == loud).all(axis=0)[alone].mean(), found.all(axis=0)[loud.all(axis=0)].mean()
