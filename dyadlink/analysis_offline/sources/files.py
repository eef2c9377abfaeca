"""Opens EEG, MEG and audio files so that their samples are read on demand."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import mne
import numpy as np
import soundfile

from dyadlink.analysis_offline.study import Span, StudyVoice
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.timeline import Segment, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.file_names import native_path
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.mne_readers import read_recording, unreadable
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.signals import MAX_CHANNELS, Floats


def open_raw(path: Path) -> tuple[mne.io.BaseRaw, list[str]]:
    """Opens a continuous recording with MNE. Also returns the reader's notes for the user."""
    raw, notes = read_recording(path)
    if not isinstance(raw, mne.io.BaseRaw):
        raise DyadlinkError(f"{path} holds epochs. Give the continuous recording.")
    if len(raw.ch_names) > MAX_CHANNELS:
        raise DyadlinkError(f"{path} is past the limit of {MAX_CHANNELS} channels. Pick fewer.")
    return raw, notes


def open_track(raw: mne.io.BaseRaw, picks: list[int], timebase: Timebase, span_s: Span) -> Track:
    """Returns channels resampled to `timebase`. `span_s` is when the first and last sample lie."""

    def read(start: int, stop: int) -> Floats:
        try:
            return np.asarray(raw.get_data(picks, start, stop, verbose="error"))
        except (OSError, ValueError, RuntimeError) as error:
            raise unreadable(Path(raw.filenames[0]), error) from None

    first_and_last = np.array([0.0, raw.n_times - 1])
    segment = Segment(first_and_last, np.array(span_s), raw.info["sfreq"], read)
    return Track([segment], timebase, len(picks))


def source_track(
    source: SeekableSource,
    timebase: Timebase,
    time_of: Callable[[int], float],
    skipped: Sequence[tuple[int, int]] = (),
) -> Track:
    """Returns a file resampled to `timebase`, without the `skipped` ranges of samples.

    `time_of` gives a sample's time in the session.
    """

    def read(start: int, stop: int) -> Floats:
        return np.asarray(source.read(start, stop), float)

    edges = [0, *itertools.chain(*skipped), source.n_samples or 0]
    segments = []
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        first_and_last = np.array([start, stop - 1], float)
        times_s = np.array([time_of(start), time_of(stop - 1)])
        segments.append(Segment(first_and_last, times_s, source.layout.sfreq, read))
    return Track(segments, timebase, len(source.layout.channels))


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
