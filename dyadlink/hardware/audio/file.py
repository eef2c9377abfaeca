"""A sound file that stands in for a site's microphones, one to each of its channels."""

from pathlib import Path

import numpy as np
import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.signals import FULL_SCALE, Channel, Floats, Layout

MIN_SFREQ = 1000
MAX_SFREQ = 384_000
READ_AHEAD_S = 1.0


class _Sequential(soundfile.SoundFile):  # type: ignore[misc]
    """Seeking in Ogg and MP3 is not exact, and soundfile seeks after every read if it can."""

    def seekable(self) -> bool:
        return False


class SoundFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.is_file():
            raise DyadlinkError(f"There is no file {path}. Correct its path in the session file.")
        try:
            self._file = info = _Sequential(path)
        except (soundfile.SoundFileError, TypeError):
            raise self._unreadable() from None
        if not MIN_SFREQ <= info.samplerate <= MAX_SFREQ:
            raise DyadlinkError(
                f"{path} is sampled at {info.samplerate} Hz. "
                f"Resample it to between {MIN_SFREQ} and {MAX_SFREQ} Hz."
            )
        channels = tuple(Channel(str(at + 1), "misc", FULL_SCALE) for at in range(info.channels))
        self.layout = Layout(float(info.samplerate), channels)
        self.n_samples: int | None = int(info.frames)
        self._first = 0
        self._ahead: Floats = np.zeros((len(channels), 0), dtype=np.float32)

    def read(self, start: int, stop: int) -> Floats:
        """Past the end of the file there is silence."""
        if start < self._first or stop > self._first + self._ahead.shape[1]:
            try:
                self._read_ahead(start, stop)
            except soundfile.SoundFileError:
                raise self._unreadable() from None
        return self._ahead[:, start - self._first : stop - self._first]

    def _read_ahead(self, start: int, stop: int) -> None:
        kept = self._ahead[:, max(0, start - self._first) :]
        if not self._first <= start <= self._first + self._ahead.shape[1]:
            self._file.seek(min(start, self._file.frames))
            kept = kept[:, :0]
        frames = max(stop - start, round(READ_AHEAD_S * self.layout.sfreq))
        new = self._file.read(frames, dtype="float32", always_2d=True, fill_value=0)
        self._ahead = np.concatenate([kept, np.nan_to_num(new.T, posinf=0, neginf=0)], axis=1)
        self._first = start

    def _unreadable(self) -> DyadlinkError:
        return DyadlinkError(
            f"{self._path} is damaged or is not a sound file. Give a whole WAV, FLAC, AIFF, Ogg "
            "or MP3 file."
        )
