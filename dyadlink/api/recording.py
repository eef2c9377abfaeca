"""A recorded session for Python: what `dyadlink export` would write, read when it is asked for."""

import datetime
import os
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from dyadlink.api import inputs
from dyadlink.api.index import unknown
from dyadlink.api.notes import add_notes
from dyadlink.api.session import as_path
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import align
from dyadlink.export.dataset.dataset import AlignedBrain, Dataset
from dyadlink.export.dataset.track import Track
from dyadlink.export.formats import fif_annotations
from dyadlink.recording.reader import find_recordings
from dyadlink.signals import MAX_SFREQ, Floats

# As for `export`: the filter grows with the step down.
MIN_SFREQ = 32


@dataclass(frozen=True)
class Marker:
    """`time_s` counts from the session's start."""

    time_s: float
    text: str
    site: str
    source: str


class Recording:
    """Brains, sounds and markers with one start. `notes` say what a user must know of them."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._sounds = {sound.name: sound.track for sound in reversed(dataset.sounds)}
        self.name: str = dataset.name
        self.start: datetime.datetime = dataset.utc.start
        self.seconds: float = dataset.timebase.seconds
        self.participants = list(dataset.brains)
        self.sounds = list(dict.fromkeys(sound.name for sound in dataset.sounds))
        self.markers = [Marker(m.onset_s, m.text, m.site, m.source) for m in dataset.markers]
        self.notes: list[str] = []
        add_notes(self.notes, dataset.notes)

    def raw(self, participant: str) -> mne.io.BaseRaw:
        """Uncleaned and not yet loaded, with markers and gaps as annotations."""
        if participant not in self.participants:
            raise unknown("recorded participant", participant, self.participants)
        brain = self._dataset.brains[participant]
        with mne.use_log_level("error"):
            raw = _RecordedRaw(brain)
            raw.set_meas_date(self.start)
            raw.set_annotations(self._annotations(brain))
        return raw

    def sound(self, name: str) -> tuple[Floats, float]:
        """The samples and the rate of one of `sounds`. A gap is silence."""
        if name not in self._sounds:
            raise unknown("recorded sound", name, self.sounds)
        track = self._sounds[name]
        samples = np.empty((1, track.timebase.n_samples), np.float32)
        for start, stop in _blocks(track, 0, samples.shape[1]):
            samples[:, start:stop] = track.read(start, stop)
        return samples[0], track.timebase.sfreq

    def _annotations(self, brain: AlignedBrain) -> mne.Annotations:
        markers = [marker for marker in self.markers if 0 <= marker.time_s <= self.seconds]
        rows = [(m.time_s, 0.0, fif_annotations.description(m.text)) for m in markers]
        rows += [(span.onset_s, span.duration_s, span.reason) for span in brain.bad_spans]
        return mne.Annotations(*([row[column] for row in rows] for column in range(3)))


def read_recording(*paths: str | os.PathLike[str], sfreq: float | None = None) -> Recording:
    """Aligns the output folders, or .xdf files, of one session.

    All brains get the rate `sfreq`, by default that of the fastest amplifier.
    """
    if not paths:
        raise DyadlinkError("Give the output folder of at least one site.")
    if sfreq is not None:
        sfreq = inputs.rate("the recording", sfreq, MIN_SFREQ, MAX_SFREQ)
    return Recording(align(find_recordings([as_path(path).absolute() for path in paths]), sfreq))


class _RecordedRaw(mne.io.BaseRaw):  # type: ignore[misc]
    def __init__(self, brain: AlignedBrain) -> None:
        info = brain.info.copy()
        units = np.array([[channel["range"] * channel["cal"]] for channel in info["chs"]])

        # A function, which a copy of the Raw shares and does not copy.
        def read(out: Floats, picks: Any, first: int, cals: Any, mult: Any) -> None:
            for start, stop in _blocks(brain.track, first, first + out.shape[1]):
                stored = (brain.read(start, stop) / units)[picks]
                out[:, start - first : stop - first] = (
                    stored * cals if mult is None else mult @ stored
                )

        last = brain.track.timebase.n_samples - 1
        super().__init__(info, last_samps=[last], raw_extras=[{"read": read}])

    def _read_segment_file(
        self, data: Floats, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        self._raw_extras[fi]["read"](data, idx, start, cals, mult)


def _blocks(track: Track, start: int, stop: int) -> list[tuple[int, int]]:
    return [
        (at, min(at + track.chunk_samples, stop)) for at in range(start, stop, track.chunk_samples)
    ]
