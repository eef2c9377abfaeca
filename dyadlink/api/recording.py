"""A recorded session for Python: what `dyadlink export` would write, read when it is asked for."""

import datetime
import os
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from dyadlink.api import inputs
from dyadlink.api.index import unknown_name_error
from dyadlink.api.notes import add_notes
from dyadlink.api.session import as_path
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import align
from dyadlink.export.dataset.dataset import AlignedBrain, Dataset
from dyadlink.export.dataset.track import Track
from dyadlink.export.formats import fif_annotations
from dyadlink.recording.reader import find_recordings
from dyadlink.signals import MAX_SFREQ, Floats

# As for `export`: the anti-aliasing filter gets longer as the rate gets lower.
MIN_SFREQ = 32


@dataclass(frozen=True)
class Marker:
    """A marker, `time_s` after the session's start. It came from `source` at `site`."""

    time_s: float
    text: str
    site: str
    source: str


class Recording:
    """A session's EEG or MEG, audio and markers, aligned on one clock and with one start.

    `participants` are the names that `raw` takes, and `sounds` those that `sound` takes. `start` is
    in UTC. `notes` are warnings about the data.
    """

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        # Reversed, so that the first of several with one name is kept.
        self._sounds = {sound.name: sound.track for sound in reversed(dataset.sounds)}
        self.name: str = dataset.name
        self.start: datetime.datetime = dataset.utc.start
        self.seconds: float = dataset.timebase.seconds
        self.participants = list(dataset.brains)
        self.sounds = list(dict.fromkeys(sound.name for sound in dataset.sounds))
        self.markers = [
            Marker(marker.onset_s, marker.text, marker.site, marker.source)
            for marker in dataset.markers
        ]
        self.notes: list[str] = []
        add_notes(self.notes, dataset.notes)

    def raw(self, participant: str) -> mne.io.BaseRaw:
        """Returns uncleaned data that are not yet loaded, annotated with markers and bad spans."""
        if participant not in self.participants:
            raise unknown_name_error("recorded participant", participant, self.participants)
        brain = self._dataset.brains[participant]
        with mne.use_log_level("error"):
            raw = _RecordedRaw(brain)
            raw.set_meas_date(self.start)
            raw.set_annotations(self._annotations(brain))
        return raw

    def sound(self, name: str) -> tuple[Floats, float]:
        """Returns one of `sounds` as (samples,), and its sampling rate. A gap is silence."""
        if name not in self._sounds:
            raise unknown_name_error("recorded sound", name, self.sounds)
        track = self._sounds[name]
        samples = np.empty((1, track.timebase.n_samples), np.float32)
        for start, stop in _chunks(track, 0, samples.shape[1]):
            samples[:, start:stop] = track.read(start, stop)
        return samples[0], track.timebase.sfreq

    def _annotations(self, brain: AlignedBrain) -> mne.Annotations:
        onsets_s = []
        durations_s = []
        descriptions = []
        for marker in self.markers:
            if 0 <= marker.time_s <= self.seconds:
                onsets_s.append(marker.time_s)
                durations_s.append(0.0)
                descriptions.append(fif_annotations.description(marker.text))
        channels: list[list[str]] = [[] for _ in onsets_s]
        for span, names in brain.spans_with_channels(brain.info["ch_names"]):
            onsets_s.append(span.onset_s)
            durations_s.append(span.duration_s)
            descriptions.append(span.reason)
            channels.append(names)
        return mne.Annotations(onsets_s, durations_s, descriptions, ch_names=channels)


def read_recording(*paths: str | os.PathLike[str], sfreq: float | None = None) -> Recording:
    """Aligns the output folders, or .xdf files, of one session.

    All EEG and MEG is resampled to `sfreq`, by default that of the fastest amplifier.
    """
    if not paths:
        raise DyadlinkError("Give the output folder of at least one site.")
    if sfreq is not None:
        sfreq = inputs.sampling_rate("the recording", sfreq, MIN_SFREQ, MAX_SFREQ)
    recordings = find_recordings([as_path(path).absolute() for path in paths])
    return Recording(align(recordings, sfreq))


class _RecordedRaw(mne.io.BaseRaw):  # type: ignore[misc]
    """An `mne.io.Raw` that resamples from the recordings when it is read."""

    def __init__(self, brain: AlignedBrain) -> None:
        info = brain.info.copy()
        # (channels, 1): the SI value of one stored unit. MNE asks for samples in stored units.
        units = np.array([[channel["range"] * channel["cal"]] for channel in info["chs"]])

        def read(out: Floats, picks: Any, first: int, cals: Any, mult: Any) -> None:
            """Fills `out` from sample `first` on. MNE gives gains in `cals`, or a matrix `mult`."""
            for start, stop in _chunks(brain.track, first, first + out.shape[1]):
                stored = (brain.read(start, stop) / units)[picks]
                calibrated = stored * cals if mult is None else mult @ stored
                out[:, start - first : stop - first] = calibrated

        last_sample = brain.track.timebase.n_samples - 1
        # The extras hold a function, which a copy of the Raw shares instead of copying.
        super().__init__(info, last_samps=[last_sample], raw_extras=[{"read": read}])

    def _read_segment_file(
        self, data: Floats, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        self._raw_extras[fi]["read"](data, idx, start, cals, mult)


def _chunks(track: Track, start: int, stop: int) -> list[tuple[int, int]]:
    """Cuts a range of samples into (start, stop) ranges that are small enough to read at once."""
    size = track.chunk_samples
    return [(first, min(first + size, stop)) for first in range(start, stop, size)]
