"""Brain and sound files, read on demand."""

from collections.abc import Iterable
from pathlib import Path

import mne
import numpy as np
import soundfile

from dyadlink.analysis_offline.study import Span, StudyVoice
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.timeline import Segment, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.mne_readers import read_recording, unreadable
from dyadlink.signals import MAX_CHANNELS, Floats

# Where a recording is more than the file that is named.
COMPANIONS = (".eeg", ".vmrk", ".vhdr", ".fdt", ".set")


def open_raw(path: Path) -> tuple[mne.io.BaseRaw, list[str]]:
    raw, notes = read_recording(path)
    if not isinstance(raw, mne.io.BaseRaw):
        raise DyadlinkError(f"{path} holds epochs. Give the continuous recording.")
    if len(raw.ch_names) > MAX_CHANNELS:
        raise DyadlinkError(f"{path} is past the limit of {MAX_CHANNELS} channels. Pick fewer.")
    return raw, notes


def with_companions(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(filter(Path.is_file, path.rglob("*")))
    return list(dict.fromkeys([path, *filter(Path.is_file, map(path.with_suffix, COMPANIONS))]))


def track_of(
    raw: mne.io.BaseRaw, picks: list[int], timebase: Timebase, samples: Floats, times_s: Floats
) -> Track:
    """`samples`, from the first to the last, are at `times_s` in the session."""

    def read(start: int, stop: int) -> Floats:
        try:
            return np.asarray(raw.get_data(picks, start, stop, verbose="error"))
        except (OSError, ValueError, RuntimeError) as error:
            raise unreadable(Path(raw.filenames[0]), error) from None

    return Track([Segment(samples, times_s, raw.info["sfreq"], read)], timebase, len(picks))


def annotated(raw: mne.io.BaseRaw) -> list[tuple[float, float, str]]:
    """Starts and ends from its first sample, and texts."""
    marks = raw.annotations
    onsets_s = marks.onset - raw.first_time
    return list(zip(onsets_s, onsets_s + marks.duration, map(str, marks.description), strict=True))


def is_bad(text: str) -> bool:
    """As MNE takes an annotation."""
    return text.lower().startswith(("bad", "edge"))


def open_voice(path: Path, channel: int | None, bad_spans: Iterable[Span] = ()) -> StudyVoice:
    """Of one channel, counted from 1, or the mean of all."""
    if not path.is_file():
        raise DyadlinkError(f"There is no file {path}. Correct its path.")
    file = SoundFile(path)
    if (channel or 1) > (count := len(file.layout.channels)):
        raise DyadlinkError(f"{path} has no channel {channel}. Give one from 1 to {count}.")
    rows = slice(channel - 1, channel) if channel else slice(None)

    def read(start: int, stop: int) -> Floats:
        early = min(max(0, -start), stop - start)
        sound = file.read(max(0, start), max(0, stop))[rows].mean(axis=0)
        return np.concatenate([np.zeros(early, np.float32), sound])

    name = f"{path}, channel {channel}" if channel and count > 1 else str(path)
    return StudyVoice(name, file.layout.sfreq, soundfile.info(path).frames, read, list(bad_spans))
