"""An audio file that stands in for a site's microphones, one to each of its channels."""

from pathlib import Path

import numpy as np
import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.file_names import native_path
from dyadlink.signals import FULL_SCALE, Channel, Floats, Layout

MIN_SFREQ = 1000
MAX_SFREQ = 384_000
READ_AHEAD_S = 1.0


class _SequentialFile(soundfile.SoundFile):  # type: ignore[misc]
    """A file that soundfile does not seek in unless told to.

    Seeking in Ogg and MP3 is not exact, and soundfile seeks after every read if it can.
    """

    def seekable(self) -> bool:
        return False


class SoundFile:
    """Any file that libsndfile reads, as a `SeekableSource`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.is_file():
            raise DyadlinkError(f"There is no file {path}. Correct its path in the session file.")
        try:
            self._file = _SequentialFile(native_path(path))
        except (soundfile.SoundFileError, TypeError):
            raise self._unreadable() from None
        sfreq = self._file.samplerate
        if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
            raise DyadlinkError(
                f"{path} is sampled at {sfreq} Hz. "
                f"Resample it to between {MIN_SFREQ} and {MAX_SFREQ} Hz."
            )
        n_channels = self._file.channels
        channels = tuple(Channel(str(row + 1), "misc", FULL_SCALE) for row in range(n_channels))
        self.layout = Layout(float(sfreq), channels)
        self.n_samples: int | None = int(self._file.frames)
        self._buffer_start = 0
        # What has been read ahead, as (channels, frames). The file is positioned at its end.
        self._buffer: Floats = np.zeros((n_channels, 0), dtype=np.float32)

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, frames), between -1 and 1. Past the end there is silence."""
        if start < self._buffer_start or stop > self._buffer_start + self._buffer.shape[1]:
            try:
                self._read_ahead(start, stop)
            except soundfile.SoundFileError:
                raise self._unreadable() from None
        return self._buffer[:, start - self._buffer_start : stop - self._buffer_start]

    def _read_ahead(self, start: int, stop: int) -> None:
        if self._buffer_start <= start <= self._buffer_start + self._buffer.shape[1]:
            kept = self._buffer[:, start - self._buffer_start :]
        else:
            self._file.seek(min(start, self._file.frames))
            kept = self._buffer[:, :0]
        frames = max(stop - start, round(READ_AHEAD_S * self.layout.sfreq))
        new = self._file.read(frames, dtype="float32", always_2d=True, fill_value=0)
        self._buffer = np.concatenate([kept, np.nan_to_num(new.T, posinf=0, neginf=0)], axis=1)
        self._buffer_start = start

    def _unreadable(self) -> DyadlinkError:
        return DyadlinkError(
            f"{self._path} is damaged or is not a sound file. Give a whole WAV, FLAC, AIFF, Ogg "
            "or MP3 file."
        )
