"""Reads a recorded sound from its files, and gives the time of any frame."""

import zlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path, PureWindowsPath

import numpy as np
import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.recording.events import SoundBegun
from dyadlink.recording.xdf.index import damaged
from dyadlink.signals import Block, Floats

FRAMES_AT_ONCE = 2**20


class RecordedSound:
    """Frames count on through all its files. Times lie on the lines between its stamps."""

    def __init__(
        self,
        folder: Path,
        parts: list[SoundBegun],
        clock: Block,
        to_session: Callable[[Floats], Floats],
    ) -> None:
        self.sfreq = parts[0].sfreq
        # Only the name counts, whichever system wrote it: the files lie beside the recording.
        self.paths = [folder / PureWindowsPath(part.file).name for part in parts]
        self.stamped_frames = clock.data[0]
        self.stamps_s = clock.times_s
        self._firsts = [part.first_frame for part in parts]
        self._crcs = clock.data[1] if len(clock.data) > 1 else None
        counts = np.array([*self._firsts, *self.stamped_frames], float)
        is_possible = ((counts >= 0) & (counts < 2**48)).all() and 1 <= self.sfreq < 1e7
        if not is_possible or (np.diff(self.stamped_frames) <= 0).any():
            raise damaged(self.paths[0], "its recording gives it frames that cannot be")
        self._stamped = int(self.stamped_frames[-1]) + 1
        self._to_session = to_session

    @property
    def frames(self) -> int:
        """How many there are. Whatever a crash left behind the last stamp may not be sound."""
        with self._open(self.paths[-1]) as file:
            return min(self._firsts[-1] + int(file.frames), self._stamped)

    @cached_property
    def holes(self) -> list[tuple[int, int]]:
        """The frames that are not as they were written, as starts and stops. This reads all."""
        frames = self.frames
        holes = list[tuple[int, int]]()
        if self._crcs is None:
            return [(frames, self._stamped)] if frames < self._stamped else []
        start = 0
        crc = 0
        for last, written in zip(self.stamped_frames.tolist(), self._crcs.tolist(), strict=True):
            stop = int(last) + 1
            for at in range(start, stop if stop <= frames else start, FRAMES_AT_ONCE):
                piece = self._read(at, min(stop, at + FRAMES_AT_ONCE))
                crc = zlib.crc32(piece.astype("<f4").tobytes(), crc)
            if stop > frames or crc != written:
                holes.append((holes.pop()[0] if holes and holes[-1][1] == start else start, stop))
            start = stop
            crc = int(written) if 0 <= written < 2**32 else 0
        return holes

    def check(self) -> str | None:
        """Refuses a sound of which a file is missing or unreadable. Gives a sentence on damage."""
        for path in self.paths:
            self._open(path).close()
        if not (lost := sum(stop - start for start, stop in self.holes)):
            return None
        return (
            f"{self.paths[0]} is damaged or cut short: {lost / self.sfreq:,.1f} s are not as they "
            "were written, and are left out. Copy it again from the computer that recorded it."
        )

    def local_s(self, frames: Floats) -> Floats:
        """When these frames, whole or not, were at the sound card, in the site's own clock."""
        beyond = frames - np.clip(frames, self.stamped_frames[0], self.stamped_frames[-1])
        times_s: Floats = np.interp(frames, self.stamped_frames, self.stamps_s)
        return times_s + beyond / self.sfreq

    def session_s(self, frames: Floats) -> Floats:
        """The same in session time, by the stored offsets."""
        return self._to_session(self.local_s(frames))

    def frame_at(self, local_s: Floats) -> Floats:
        """The inverse of `local_s`."""
        beyond_s = local_s - np.clip(local_s, self.stamps_s[0], self.stamps_s[-1])
        frames: Floats = np.interp(local_s, self.stamps_s, self.stamped_frames)
        return frames + beyond_s * self.sfreq

    def read(self, start: int, stop: int) -> Floats:
        """(frames,) from `start` to `stop`, with silence in the holes and beyond the ends."""
        sound = self._read(start, stop)
        for first, end in self.holes:
            sound[max(0, first - start) : max(0, end - start)] = 0
        return sound

    def _read(self, start: int, stop: int) -> Floats:
        sound = np.zeros(max(0, stop - start), np.float32)
        ends = [*self._firsts[1:], stop]
        for path, first, end in zip(self.paths, self._firsts, ends, strict=True):
            begin = max(start, first)
            end = min(stop, end, self._stamped)
            if end > begin:
                with self._open(path) as file:
                    file.seek(min(begin - first, file.frames))
                    part = file.read(end - begin, dtype="float32")
                sound[begin - start : begin - start + len(part)] = part
        return sound

    @staticmethod
    def _open(path: Path) -> soundfile.SoundFile:
        if not path.is_file():
            raise DyadlinkError(f"There is no {path}. Copy it beside its recording.")
        try:
            file = soundfile.SoundFile(path)
        except soundfile.SoundFileError:
            raise damaged(path, "it is no sound file") from None
        if (file.channels, file.subtype) != (1, "FLOAT"):
            file.close()
            raise damaged(path, "it is not mono in 32-bit floats, as it was written")
        return file
