"""Opens what `run_engine` is given: files, each `Raw` and arrays."""

import copy
import math
import os
from collections.abc import Callable, Mapping
from typing import NamedTuple

import mne
import numpy as np

from dyadlink.api import inputs
from dyadlink.api.notes import source_notes
from dyadlink.api.session import as_path
from dyadlink.config.amplifiers import FileAmplifier
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.source import FileUse, SeekableSource
from dyadlink.replaying.brain_file import BrainFile
from dyadlink.signals import MAX_SFREQ, Floats, Layout, Signal


class WholeSignal(NamedTuple):
    """`read(start, stop)` returns (channels, samples). `notes` say what was read."""

    layout: Layout
    n_samples: int
    read: Callable[[int, int], Floats]
    notes: list[str]

    @property
    def seconds(self) -> float:
        return self.n_samples / self.layout.sfreq

    def between(self, start_s: float, stop_s: float) -> Floats:
        """Returns the samples of that time, or an empty array beyond the end."""
        start = math.ceil(start_s * self.layout.sfreq)
        stop = min(math.ceil(stop_s * self.layout.sfreq), self.n_samples)
        if stop <= start:
            return np.zeros((0, 0))
        return self.read(start, stop)


def open_signals(
    given: Mapping[Signal, object], reject_by_annotation: bool
) -> dict[Signal, WholeSignal]:
    """Opens the audio first: its length shows whether a brain's pauses were cut from it too."""
    audio = {
        signal: open_signal(signal, one, reject_by_annotation)
        for signal, one in given.items()
        if signal.kind != "brain"
    }
    use = FileUse(min((whole.seconds for whole in audio.values()), default=None))
    return {
        signal: audio.get(signal) or open_signal(signal, one, reject_by_annotation, use)
        for signal, one in given.items()
    }


def open_signal(
    signal: Signal, given: object, reject_by_annotation: bool, use: FileUse | None = None
) -> WholeSignal:
    """Checks one entry of `run_engine`'s `brains`, `voices` or `heard`."""
    argument = inputs.argument_of(signal)
    if signal.kind != "brain":
        data, sfreq = inputs.array_and_rate(
            argument, given, "(array, sfreq), as soundfile.read does"
        )
        array = inputs.audio_array(argument, data)
        layout = inputs.audio_layout(argument, sfreq)
    elif isinstance(given, mne.io.BaseRaw):
        inputs.brain_layout(argument, given.info)  # raises beyond the limits
        raw = given if reject_by_annotation else _without_bad_spans(given)
        source = MneFile(raw, name=argument, use=use)
        return _open_source(argument, source, source)
    elif isinstance(given, str | os.PathLike):
        file = BrainFile(FileAmplifier.model_construct(driver="file", path=as_path(given)), use)
        return _open_source(argument, file.source, file if reject_by_annotation else None)
    else:
        accepted = "an mne.io.Raw, or (array, sfreq), or a file's path"
        data, sfreq = inputs.array_and_rate(argument, given, accepted)
        array = inputs.brain_array(argument, data)
        sfreq_hz = inputs.sampling_rate(argument, sfreq, inputs.MIN_SFREQ, MAX_SFREQ)
        layout = inputs.brain_layout(argument, mne.create_info(len(array), sfreq_hz, "eeg"))
    return WholeSignal(layout, array.shape[1], lambda start, stop: array[:, start:stop], [])


def _open_source(
    argument: str, source: SeekableSource, annotated: MneFile | BrainFile | None
) -> WholeSignal:
    """The samples that are `annotated` as bad are read as NaN."""
    sfreq = source.layout.sfreq
    bad_spans_s: list[tuple[slice | int, list[tuple[float, float]]]] = []
    if annotated is not None:
        bad_spans_s = [(slice(None), annotated.bad_spans_s), *annotated.channel_bad_spans_s.items()]
    bad_ranges = [
        (rows, round(start_s * sfreq), round(stop_s * sfreq))
        for rows, spans_s in bad_spans_s
        for start_s, stop_s in spans_s
    ]

    def read(start: int, stop: int) -> Floats:
        data = source.read(start, stop).copy()
        for rows, bad_start, bad_stop in bad_ranges:
            data[rows, max(0, bad_start - start) : max(0, bad_stop - start)] = np.nan
        return data

    return WholeSignal(source.layout, source.n_samples or 0, read, source_notes(argument, source))


def _without_bad_spans(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Returns a `Raw` that shares its samples. A mark with no length, as at a join, stays."""
    annotations = raw._annotations  # fails, as setting it would not, if MNE renames it
    is_bad = [text.lower().startswith("bad") for text in annotations.description]
    shallow = copy.copy(raw)
    shallow._annotations = annotations[~(np.array(is_bad, bool) & (annotations.duration > 0))]
    return shallow
