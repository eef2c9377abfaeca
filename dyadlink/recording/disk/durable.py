"""Files that survive a crash or a power cut, because every append is synced (fsync)."""

import contextlib
import errno
import os
from pathlib import Path

from dyadlink.recording.disk.timeout import Progress, no_progress

COPY_BYTES = 2**24


class DurableFile:
    """A file that grows by whole pieces, each of which is on the disk when `append` returns.

    `path` must be new or an empty file. Its folder is made anew if somebody has moved it. It
    belongs to one thread.
    """

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self.path = path
        self.size = 0
        self._file = path.open("r+b", buffering=0)
        if self._file.seek(0, os.SEEK_END):
            self._file.close()
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path))
        # Or a power cut could take the file's name, and all its data with it.
        _sync_folder(path.parent)
        _sync_folder(path.parent.parent)

    def append(self, piece: bytes, head: bytes = b"", *, sync: bool = True) -> None:
        """Adds all of it or, on an error, nothing. `head` replaces the file's first bytes."""
        try:
            self.patch(self.size, piece)
            self.patch(0, head)
            if sync:
                self.sync()
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(self.size)
            raise
        self.size += len(piece)

    def patch(self, position: int, content: bytes) -> None:
        """Writes at a position, without syncing."""
        self._file.seek(position)
        rest = memoryview(content)
        while rest:
            n_written = self._file.write(rest)
            rest = rest[n_written:]

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    @property
    def is_in_place(self) -> bool:
        """Whether `path` is still this file. Writing to a deleted or moved one raises nothing."""
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), self.path.stat())
        except OSError:
            return False

    def close(self, progress: Progress = no_progress) -> None:
        """Closes the file. A deleted or moved one is copied back, unless its path is taken."""
        if self._file.closed:
            return
        with self._file:
            if not self.is_in_place:
                self._copy_back(progress)
            elif hasattr(os, "posix_fadvise"):
                # Drops it from the page cache, so that reading it back reads the disk.
                os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def _copy_back(self, progress: Progress) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._file.seek(0)
        with self.path.open("xb") as copy:
            while piece := self._file.read(COPY_BYTES):
                copy.write(piece)
                copy.flush()
                os.fsync(copy.fileno())
                progress()


def write_whole(path: Path, content: bytes) -> None:
    """Makes a new file or, on an error, none."""
    file = DurableFile(path)
    try:
        with contextlib.closing(file):
            file.append(content)
    except OSError:
        path.unlink(missing_ok=True)
        raise


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Windows has no such call
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
