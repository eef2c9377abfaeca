"""Reads a recording that went on in other folders as the one file that it would have been.

Each later part has a header of its own, and then the next batches of the recording.
"""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple


class FileRange(NamedTuple):
    """The bytes of a file from `start` to `stop`."""

    path: Path
    start: int
    stop: int


def open_joined(ranges: Sequence[FileRange]) -> BinaryIO:
    """Opens the ranges for reading, as if each followed the one before it."""
    return io.BufferedReader(_JoinedFiles(ranges))


class _JoinedFiles(io.RawIOBase):
    """Several ranges of files, as one file that can be read."""

    def __init__(self, ranges: Sequence[FileRange]) -> None:
        self._ranges = ranges
        self._size = sum(stop - start for _, start, stop in ranges)
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        """Reads up to the end of one range. The buffered reader asks again for the rest."""
        offset = self._position
        for path, start, stop in self._ranges:
            if offset < stop - start:
                with path.open("rb") as file:
                    file.seek(start + offset)
                    n_read = file.readinto(memoryview(buffer)[: stop - start - offset])
                self._position += n_read
                return n_read
            offset -= stop - start
        return 0
