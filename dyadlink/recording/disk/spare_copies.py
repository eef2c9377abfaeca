"""Puts back files that were written and closed, if their folder is moved or deleted later."""

import contextlib
import tempfile
from pathlib import Path
from typing import IO

from dyadlink.recording.disk.durable import write_whole


class SpareCopies:
    """Writes whole files, and keeps their content in one nameless file in `folder` until `close`.

    An open `DurableFile` restores itself, but there can be too many files to keep them all open.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._spare: IO[bytes] | None = None
        self._places: dict[Path, tuple[int, int]] = {}  # position and size in the spare file

    def write(self, path: Path, content: bytes) -> None:
        """Makes a new file or, on an `OSError`, none."""
        write_whole(path, content)
        with contextlib.suppress(OSError):  # the file itself is there
            if self._spare is None:
                self._spare = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            position = self._spare.tell()
            self._spare.write(content)
            self._spare.flush()
            self._places[path] = (position, len(content))

    def close(self) -> None:
        """Writes each file again that is no longer in its place."""
        if self._spare is None:
            return
        with self._spare as spare:
            self._spare = None
            for path, (position, size) in self._places.items():
                if not path.exists():
                    spare.seek(position)
                    write_whole(path, spare.read(size))
