"""The file behind a log: bounded in size, and tolerant of a disk that refuses it."""

import contextlib
import datetime
import faulthandler
import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# For one run. Lines and tracebacks each get this much, so a flood of notices costs no traceback.
MAX_BYTES = 5_000_000
FILE_PREFIX = "dyadlink_"
_APPEND = os.O_RDWR | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)

# The files that are ready for a native crash. `faulthandler` writes to the last of them.
_crash_descriptors: list[int] = []


class LogEntry(NamedTuple):
    """One line of a log, and the traceback that belongs under it."""

    line: str
    traceback: str = ""
    is_unexpected: bool = False


class LogFile:
    """Appends entries to a site's log, or to a new file in one of `log_folders`.

    That new file is made only after an unexpected error, and only if there is no site's log that
    can be written. What the disk refuses is kept, and tried again with the next entry. The methods
    wait for the disk, so only the log's own thread calls them.
    """

    def __init__(self, title: str, site_path: Path | None) -> None:
        self._title = title
        self._site_path = site_path
        self._began = datetime.datetime.now().astimezone()
        self._descriptors: dict[Path, int] = {}
        self._unwritten = b""
        self._room = {"lines": MAX_BYTES, "tracebacks": MAX_BYTES}
        self._known_tracebacks: set[str] = set()
        self._has_unexpected_error = False
        self._native_crashes = contextlib.ExitStack()
        # Where the entries go. None while no file takes them.
        self.path = site_path

    def write(self, entry: LogEntry) -> None:
        """Appends an entry. A traceback that is in the file already is not repeated."""
        self._has_unexpected_error |= entry.is_unexpected
        if not entry.traceback:
            self._add("lines", entry.line)
        elif entry.traceback in self._known_tracebacks:
            self._add("lines", f"{entry.line} (same traceback as above)")
        elif self._add("tracebacks", f"{entry.line}\n{entry.traceback}"):
            self._known_tracebacks.add(entry.traceback)
        self.flush()

    def flush(self) -> None:
        """Writes what is waiting to the first file that takes it."""
        for path in self._candidates():
            with contextlib.suppress(OSError):
                self._write_to(path)
                self.path = path
                return
        self.path = None

    def close(self) -> None:
        self.flush()
        self._native_crashes.close()
        with contextlib.suppress(OSError):
            self._restore_site_log()
        for descriptor in self._descriptors.values():
            with contextlib.suppress(OSError):
                os.close(descriptor)

    def _restore_site_log(self) -> None:
        """Copies it back beside the recording, if their folder was moved or deleted."""
        path = self._site_path
        if path in self._descriptors and not path.exists():
            with open(self._descriptors[path], "rb", closefd=False) as log, path.open("xb") as copy:
                log.seek(0)
                shutil.copyfileobj(log, copy)

    def _add(self, kind: str, text: str) -> bool:
        """Queues text for the disk. False if its kind has no room left."""
        if self._room[kind] <= 0:
            return False
        data = _encode(text)
        self._room[kind] -= len(data)
        self._unwritten += data
        if self._room[kind] <= 0:
            self._unwritten += _encode(f"The log is full: further {kind} of this run are left out.")
        return True

    def _candidates(self) -> list[Path]:
        paths = [self._site_path] if self._site_path else []
        if self._has_unexpected_error:
            name = f"{_file_stem(self._began)}.log"
            paths += [folder / name for folder in log_folders()]
        return paths

    def _write_to(self, path: Path) -> None:
        if path not in self._descriptors:
            self._descriptors[path] = self._open(path)
        while self._unwritten:
            n_written = os.write(self._descriptors[path], self._unwritten)
            self._unwritten = self._unwritten[n_written:]

    def _open(self, path: Path) -> int:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path == self._site_path:
            descriptor = os.open(path, _APPEND, 0o666)
            self._native_crashes.enter_context(_native_crashes_to(descriptor))
        else:
            descriptor = _create_private(path)
        header = _header(self._title, self._began)
        self._unwritten = header + self._unwritten.removeprefix(header)
        return descriptor


@contextlib.contextmanager
def native_crash_log(title: str) -> Iterator[None]:
    """Keeps a file ready for the threads' stacks, in case native code crashes this process.

    No file can be made after such a crash. So it is made now, in the first of `log_folders` that
    takes it, and deleted when the block ends.
    """
    began = datetime.datetime.now().astimezone()
    hint = _encode("If nothing follows, the command is still running or was killed.")
    with contextlib.ExitStack() as stack:
        for folder in log_folders():
            with contextlib.suppress(OSError):
                path = folder / f"{_file_stem(began)}_crash.log"
                descriptor = stack.enter_context(_temporary_file(path))
                os.write(descriptor, _header(title, began) + hint)
                stack.enter_context(_native_crashes_to(descriptor))
                break
        yield


def record_native_crashes(path: Path) -> None:
    """Has this process append its threads' stacks to another's log if native code crashes it."""
    with contextlib.suppress(OSError):
        faulthandler.enable(os.open(path, _APPEND, 0o666))


def log_folders() -> list[Path]:
    """Returns where a command leaves its log, in order of preference."""
    import platformdirs

    folders = []
    with contextlib.suppress(OSError, RuntimeError):  # an account without a home
        folders.append(platformdirs.user_log_path("dyadlink", appauthor=False))
    with contextlib.suppress(OSError):
        folders.append(Path(tempfile.gettempdir()))
    return folders


def installed_version() -> str:
    from importlib import metadata

    try:
        return metadata.version("dyadlink")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def describe_system() -> str:
    return f"{platform.system()} {platform.release()} {platform.machine()}"


def _encode(text: str) -> bytes:
    return f"{text}\n".encode(errors="backslashreplace")


def _file_stem(began: datetime.datetime) -> str:
    return f"{FILE_PREFIX}{began:%Y-%m-%d_%H%M%S_%f}"


def _header(title: str, began: datetime.datetime) -> bytes:
    return _encode(
        f"=== dyadlink {installed_version()}, {title}, "
        f"Python {platform.python_version()}, {describe_system()}, "
        f"{began.isoformat(timespec='seconds')}"
    )


def _create_private(path: Path) -> int:
    """Opens a new file that only its owner can read, since the temp folder is shared."""
    return os.open(path, _APPEND | os.O_EXCL, 0o600)


@contextlib.contextmanager
def _temporary_file(path: Path) -> Iterator[int]:
    """Yields a new file's descriptor. Then deletes the file, and the folders made for it."""
    new_folders = [folder for folder in path.parents if not folder.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = _create_private(path)
    try:
        yield descriptor
    finally:
        with contextlib.suppress(OSError):  # a folder may hold another log by now
            os.close(descriptor)
            path.unlink()
            for folder in new_folders:
                folder.rmdir()


@contextlib.contextmanager
def _native_crashes_to(descriptor: int) -> Iterator[None]:
    """Points `faulthandler` at a file, and afterwards back at where it pointed before."""
    was_enabled = faulthandler.is_enabled()
    faulthandler.enable(descriptor)
    _crash_descriptors.append(descriptor)
    try:
        yield
    finally:
        _crash_descriptors.remove(descriptor)
        if _crash_descriptors:
            faulthandler.enable(_crash_descriptors[-1])
        elif was_enabled and sys.__stderr__:
            faulthandler.enable(sys.__stderr__)
        else:
            faulthandler.disable()
