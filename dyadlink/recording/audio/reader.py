"""Reads a recorded audio track from its WAV files, and finds the time of any frame."""

import zlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path, PureWindowsPath

import numpy as np
import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.file_names import native_path
from dyadlink.recording.events import SoundBegun
from dyadlink.recording.xdf.index import damaged
from dyadlink.signals import Block, Floats

FRAMES_AT_ONCE = 2**20
# No real recording comes near these, so they show damage.
MAX_FRAME_NUMBER = 2**48
MAX_AUDIO_SFREQ = 1e7
CRC_RANGE = 2**32


class RecordedSound:
    """One recorded audio track, which may span several WAV files.

    Frames are numbered through all its files. A frame's time is interpolated linearly between the
    timestamps of the track's `AudioClock` stream, `clock`. `to_session` converts local times.
    """

    def __init__(
        self,
        folders: list[Path],
        parts: list[SoundBegun],
        clock: Block,
        to_session: Callable[[Floats], Floats],
    ) -> None:
        self.sfreq = parts[0].sfreq
        self.paths = [_find(part.file, folders) for part in parts]
        self._first_frames = [part.first_frame for part in parts]
        self._to_session = to_session

        # Each is (timestamps,). A clock stream with one channel has no CRCs.
        self.timestamped_frames = clock.data[0]
        self.timestamps_s = clock.times_s  # in the local clock
        self._crcs = clock.data[1] if len(clock.data) > 1 else None

        if not self._is_plausible():
            raise damaged(self.paths[0], "its recording gives it impossible frame numbers")
        self._n_timestamped = int(self.timestamped_frames[-1]) + 1

    @property
    def frames(self) -> int:
        """The number of frames. What a crash left after the last timestamp may not be audio."""
        with _open(self.paths[-1]) as file:
            return min(self._first_frames[-1] + int(file.frames), self._n_timestamped)

    @cached_property
    def damaged_ranges(self) -> list[tuple[int, int]]:
        """(start, stop) of the frames that are missing or fail their CRC. This reads them all."""
        n_frames = self.frames
        if self._crcs is None:
            is_cut_short = n_frames < self._n_timestamped
            return [(n_frames, self._n_timestamped)] if is_cut_short else []

        ranges: list[tuple[int, int]] = []
        start = 0
        crc_at_start = 0
        for last, crc in zip(self.timestamped_frames.tolist(), self._crcs.tolist(), strict=True):
            stop = int(last) + 1
            if stop > n_frames or self._crc(start, stop, crc_at_start) != crc:
                if ranges and ranges[-1][1] == start:
                    start, _ = ranges.pop()
                ranges.append((start, stop))
            start = stop
            crc_at_start = int(crc) if 0 <= crc < CRC_RANGE else 0
        return ranges

    def check(self) -> str | None:
        """Returns a sentence if frames are damaged. Raises if a file is missing or unreadable."""
        for path in self.paths:
            _open(path).close()
        n_lost = sum(stop - start for start, stop in self.damaged_ranges)
        if not n_lost:
            return None
        return (
            f"{self.paths[0]} is damaged or cut short: {n_lost / self.sfreq:,.1f} s are not as "
            "they were written, and are left out. Copy it again from the computer that recorded it."
        )

    def local_s(self, frames: Floats) -> Floats:
        """When these frames, which may be fractional, were at the audio interface (local clock).

        Beyond the first and last timestamp, the nominal sampling rate holds.
        """
        known = self.timestamped_frames
        beyond = frames - np.clip(frames, known[0], known[-1])
        times_s: Floats = np.interp(frames, known, self.timestamps_s)
        return times_s + beyond / self.sfreq

    def session_s(self, frames: Floats) -> Floats:
        """The same in session time, by the stored clock offsets."""
        return self._to_session(self.local_s(frames))

    def frame_at(self, local_s: Floats) -> Floats:
        """The inverse of `local_s`."""
        beyond_s = local_s - np.clip(local_s, self.timestamps_s[0], self.timestamps_s[-1])
        frames: Floats = np.interp(local_s, self.timestamps_s, self.timestamped_frames)
        return frames + beyond_s * self.sfreq

    def read(self, start: int, stop: int) -> Floats:
        """Returns (frames,) from `start` to `stop`; silence where damaged and beyond the ends."""
        audio = self._read_unchecked(start, stop)
        for damage_start, damage_stop in self.damaged_ranges:
            audio[max(0, damage_start - start) : max(0, damage_stop - start)] = 0
        return audio

    def _is_plausible(self) -> bool:
        numbers = np.array([*self._first_frames, *self.timestamped_frames], float)
        are_in_range = ((numbers >= 0) & (numbers < MAX_FRAME_NUMBER)).all()
        go_back = (np.diff(self.timestamped_frames) <= 0).any()
        return bool(are_in_range and not go_back and 1 <= self.sfreq < MAX_AUDIO_SFREQ)

    def _crc(self, start: int, stop: int, crc: int) -> int:
        """Continues a CRC-32 over a range of frames."""
        for first in range(start, stop, FRAMES_AT_ONCE):
            audio = self._read_unchecked(first, min(stop, first + FRAMES_AT_ONCE))
            crc = zlib.crc32(audio.astype("<f4").tobytes(), crc)
        return crc

    def _read_unchecked(self, start: int, stop: int) -> Floats:
        audio = np.zeros(max(0, stop - start), np.float32)
        file_stops = [*self._first_frames[1:], stop]
        files = zip(self.paths, self._first_frames, file_stops, strict=True)
        for path, file_start, file_stop in files:
            begin = max(start, file_start)
            end = min(stop, file_stop, self._n_timestamped)
            if end > begin:
                with _open(path) as file:
                    file.seek(min(begin - file_start, file.frames))
                    part = file.read(end - begin, dtype="float32")
                offset = begin - start
                audio[offset : offset + len(part)] = part
        return audio


def _find(file: str, folders: list[Path]) -> Path:
    """Only the name counts, whichever system wrote it: the file lies beside the recording."""
    places = [folder / PureWindowsPath(file).name for folder in folders]
    return next(filter(Path.is_file, places), places[0])


def _open(path: Path) -> soundfile.SoundFile:
    if not path.is_file():
        raise DyadlinkError(f"There is no {path}. Copy it beside its recording.")
    try:
        file = soundfile.SoundFile(native_path(path))
    except soundfile.SoundFileError:
        raise damaged(path, "it is not an audio file") from None
    if (file.channels, file.subtype) != (1, "FLOAT"):
        file.close()
        raise damaged(path, "it is not mono in 32-bit floats, as it was written")
    return file
