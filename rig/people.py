"""Real and simulated people on the grid, and what the engine's connectivity part makes of them."""

import functools

import mne
import numpy as np
import soundfile
from scipy import signal

from dyadlink.analysis_online.engine import OnlineEngine
from dyadlink.analysis_online.preprocessing.brain_pipeline import BrainGrid
from dyadlink.analysis_online.speech.envelope import Envelope
from dyadlink.analysis_online.trf.by_condition import Speech
from dyadlink.config import Analysis
from dyadlink.config.cleaning import Cleaning
from dyadlink.notices import Notices
from dyadlink.signals import Layout, channels_of
from rig.engine_driver import VOICE_A, VOICE_B, A, B, gridded, layout_of, part

SECOND = 128


@functools.cache
def recorded(path):
    """A file's EEG at its own rate: (samples, layout)."""
    raw = mne.io.read_raw(path, verbose="error").pick("eeg")
    return raw.get_data(), Layout(raw.info["sfreq"], channels_of(raw.info))


def cleaned(samples, layout):
    """On the grid, after the default cleaning."""
    grid = BrainGrid("a", Cleaning(), layout, range(len(samples)), [], Analysis(), Notices())
    return gridded(grid, samples, np.arange(samples.shape[1]) / layout.sfreq).data


def added(one, other, sfreq):
    """`other` with `one` added, at equal strength from 1 to 20 Hz."""
    sections = signal.butter(4, (1, 20), "bandpass", fs=sfreq, output="sos")
    ours, theirs = (signal.sosfiltfilt(sections, x).std() for x in (one, other))
    return other + one * theirs / ours


def envelope(sound, sfreq):
    return gridded(Envelope(VOICE_A, sfreq), sound, np.arange(sound.shape[-1]) / sfreq).data


def story(data):
    return envelope(*soundfile.read(data / "story" / "story.flac"))


def simulated(dyad, seconds, n_channels):
    """Both brains, and the envelopes of both microphones."""
    brains = [dyad.brain(at, SECOND, n_channels).read(0, seconds * SECOND) for at in (0, 1)]
    voices = [envelope(dyad.voice(at, 16_000).read(0, seconds * 16_000), 16_000) for at in (0, 1)]
    return dict(zip((A, B, VOICE_A, VOICE_B), brains + voices, strict=True))


class WindowSeries:
    """Every window of some signals, which end with the shortest. The TRFs are not worked out."""

    def __init__(self, data, **settings):
        engine = OnlineEngine(Analysis(**settings), layout_of(data))
        engine.condition_trfs.push = lambda hop: Speech()
        length = min(rows.shape[1] for rows in data.values())
        self.windows = engine.push(part(data, 0, length))
        self.plan = engine.plan
        self.times_s = np.array([window.end_s for window in self.windows])

    def of(self, field, measure="interbrain", from_s=0, **names):
        """(windows, matching measures). Regions are omitted unless they are named."""
        names = {"source_region": "", "target_region": "", "measure": measure} | names
        wanted = [names.items() <= m._asdict().items() for m in self.plan.measures]
        return np.array(
            [getattr(w.scores, field)[wanted] for w in self.windows if w.end_s >= from_s]
        )

    def above_chance(self, *args, **names):
        """For each matching measure, the fraction of the windows with a p that have p <= 0.05."""
        p = self.of("p", *args, **names)
        return (p <= 0.05).sum(axis=0) / np.isfinite(p).sum(axis=0)
