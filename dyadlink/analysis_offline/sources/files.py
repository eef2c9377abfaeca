"""Gives a study the samples of EEG, MEG and audio files, which are read on demand."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import soundfile

from dyadlink.analysis_offline.study import Span, StudyVoice
from dyadlink.assessment.impossible import PossibleValues
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.timeline import Segment, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.file_names import native_path
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.signals import Floats


def source_track(
    source: SeekableSource,
    timebase: Timebase,
    time_of: Callable[[int], float] | None = None,
) -> Track:
    """Returns a file resampled to `timebase`.

    `time_of` gives a sample's time in the session. By default the file begins with the session.
    """
    possible = PossibleValues(source.layout.channels)

    def read(start: int, stop: int) -> Floats:
        return possible.or_nan(np.asarray(source.read(start, stop), float))

    last = (source.n_samples or 0) - 1
    first_and_last = np.array([0, last], float)
    times_s = first_and_last / source.layout.sfreq
    if time_of:
        times_s = np.array([time_of(0), time_of(last)])
    segment = Segment(first_and_last, times_s, source.layout.sfreq, read)
    return Track([segment], timebase, len(source.layout.channels))


def count_channels(path: Path) -> int:
    """Of an audio file that `open_voice` has opened."""
    return int(soundfile.info(native_path(path)).channels)


def open_voice(path: Path, channel: int | None, bad_spans: Iterable[Span] = ()) -> StudyVoice:
    """Opens one channel of an audio file, counted from 1, or with None the mean of all."""
    if not path.is_file():
        raise DyadlinkError(f"There is no file {path}. Correct its path.")
    file = SoundFile(path)
    n_channels = len(file.layout.channels)
    if channel and channel > n_channels:
        raise DyadlinkError(f"{path} has no channel {channel}. Give one from 1 to {n_channels}.")
    rows = slice(channel - 1, channel) if channel else slice(None)

    def read(start: int, stop: int) -> Floats:
        """Frames before the file's start are silent."""
        n_before = min(max(0, -start), stop - start)
        audio = file.read(max(0, start), max(0, stop))[rows].mean(axis=0)
        return np.concatenate([np.zeros(n_before, np.float32), audio])

    name = f"{path}, channel {channel}" if channel and n_channels > 1 else str(path)
    n_frames = soundfile.info(native_path(path)).frames
    return StudyVoice(name, file.layout.sfreq, n_frames, read, list(bad_spans))
