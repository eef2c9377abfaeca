"""The log: every notice, and the traceback of every error in any thread or child process.

Everything goes through `logging`. A caller only puts a record in a bounded queue; a thread of the
log's own formats and writes it, so a slow, full or hung disk holds up nobody. Outside `site_log`,
`command_log` and `child_log`, as in the Python interface, no file is written.
"""

import contextlib
import datetime
import logging
import queue
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from dyadlink.errors import DyadlinkError
from dyadlink.file_names import file_name
from dyadlink.notices import Notice
from dyadlink.runtime.log_file import LogEntry, LogFile, native_crash_log, record_native_crashes

# Records that may wait for the disk. Errors may fill as many places again.
MAX_QUEUED = 2000
MAX_LINE_CHARS = 2000
MAX_TRACEBACK_CHARS = 50_000
# The longest that anything waits for the log's thread. A healthy disk needs a millisecond.
FLUSH_S = 2.0

_LOGGER = logging.getLogger(__name__)
# The attribute in which an exception keeps the path of the log that holds it.
_LOGGED_IN = "_dyadlink_log"

_secrets: set[str] = set()
# The last one takes the records: a site's log stands in for its command's while the site runs.
_open_logs: list["_Log"] = []
_open_logs_lock = threading.Lock()
_hooks = contextlib.ExitStack()


@contextlib.contextmanager
def site_log(folder: Path, site: str) -> Iterator[None]:
    """Appends to `<site>.log` in an output folder. An error that leaves the block is logged."""
    path = folder.absolute() / f"{file_name(site)}.log"
    with _logging_to(LogFile(f"site {site!r}", path), is_site=True):
        try:
            yield
        except Exception as error:
            log_error(error, "The site stopped")
            raise


@contextlib.contextmanager
def command_log(command: str) -> Iterator[None]:
    """A log that stays in memory, and becomes a file at the first unexpected error.

    A native crash leaves a file of its own, with the stack of each thread.
    """
    title = f"command {command!r}"
    with native_crash_log(title), _logging_to(LogFile(title, None), is_site=False):
        yield


@contextlib.contextmanager
def child_log(send: Callable[[LogEntry], None], site_path: Path | None) -> Iterator[None]:
    """Sends a child process's entries to its parent, which passes them to `add_entry`.

    So one process writes the file. Only a native crash is written by the child itself.
    """
    with _logging_to(_ParentLog(send, site_path), is_site=site_path is not None):
        flush_log()  # so that even a crash at the very start is recorded
        yield


def log_notice(notice: Notice) -> None:
    """Logs a notice with its severity and code."""
    label = f"{notice.severity.upper()} {notice.code}"
    _LOGGER.info("%s", notice.message, extra={"label": label, "origin": notice.site})


def log_error(error: BaseException, what: str, *, is_harmless: bool = False) -> Path | None:
    """Logs an error with its traceback, once. Returns the file that holds it, if there is one.

    A `DyadlinkError` is expected, so only the traceback of the error behind it is kept. Any
    other error counts for `has_crashed`, unless it `is_harmless`: no work is lost by it.
    """
    if _LOGGED_IN not in vars(error):
        if isinstance(error, DyadlinkError):
            _LOGGER.info("%s: %s", what, str(error), exc_info=error.__context__)
        else:
            _LOGGER.error("%s", what, exc_info=error)
            if not is_harmless:
                _count_crash()
        vars(error)[_LOGGED_IN] = log_path()
    path: Path | None = vars(error)[_LOGGED_IN]
    return path


def log_crash(what: str, traceback_text: str = "") -> Path | None:
    """Logs an unexpected error of another process. Returns the file that holds it."""
    _LOGGER.error("%s", what, extra={"traceback_text": traceback_text})
    _count_crash()
    return log_path()


def has_crashed() -> bool:
    """Whether an unexpected error has ended some work under the current log."""
    log = _current_log()
    return log is not None and log.has_crashed


def add_entry(entry: LogEntry) -> None:
    """Logs what a child process has sent."""
    if log := _current_log():
        log.put(entry, is_error=entry.is_unexpected)


def flush_log() -> None:
    """Waits until all that was logged is written, or for `FLUSH_S`."""
    if log := _current_log():
        log.flush()


def log_path() -> Path | None:
    """Returns the file that is being written. With a site's log, this does not wait."""
    log = _current_log()
    if log is None:
        return None
    if log.sink.path is None:
        log.flush()
    return log.sink.path


def site_log_path() -> Path | None:
    """Returns the log of the site that this process belongs to. Never waits."""
    log = _current_log()
    return log.sink.path if log and log.is_site else None


def is_in_site() -> bool:
    """Whether this process is a site's daemon or one of its children."""
    log = _current_log()
    return log is not None and log.is_site


def hide_secret(secret: str) -> None:
    """Keeps a secret out of the log, even if an error's text quotes it."""
    _secrets.add(secret)


def without_secrets(text: str) -> str:
    """Returns the text with everything replaced that `hide_secret` was given."""
    for secret in tuple(_secrets):
        text = text.replace(secret, "<secret>")
    return text


class _Sink(Protocol):
    """Where a log's thread puts its entries."""

    path: Path | None

    def write(self, entry: LogEntry) -> None: ...
    def flush(self) -> None: ...
    def close(self) -> None: ...


class _ParentLog:
    """The log of the parent process, as its child sees it."""

    def __init__(self, send: Callable[[LogEntry], None], path: Path | None) -> None:
        self._send = send
        self._records_native_crashes = False
        self.path = path

    def write(self, entry: LogEntry) -> None:
        self._send(entry)

    def flush(self) -> None:
        if self.path and not self._records_native_crashes:
            self._records_native_crashes = True
            record_native_crashes(self.path)

    def close(self) -> None:
        pass


# An event asks to be set once all before it is written. None ends the thread.
_Queued = logging.LogRecord | LogEntry | threading.Event | None


class _Log:
    """A bounded queue of records, and the thread that empties it into a sink."""

    def __init__(self, sink: _Sink, is_site: bool) -> None:
        self.sink = sink
        self.is_site = is_site
        self.has_crashed = False
        # A SimpleQueue may be used from a signal handler or a destructor.
        self._queue: queue.SimpleQueue[_Queued] = queue.SimpleQueue()
        self._n_dropped = 0
        self._is_stuck = False
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def put(self, item: logging.LogRecord | LogEntry, is_error: bool) -> None:
        """Queues an item, or drops it if the queue is full. Never waits."""
        limit = 2 * MAX_QUEUED if is_error else MAX_QUEUED
        if self._queue.qsize() < limit:
            self._queue.put(item)
        else:
            self._n_dropped += 1

    def flush(self) -> None:
        """Waits for the queue to be written. After a timeout, not again until the sink moves."""
        if self._is_stuck or threading.current_thread() is self._thread:
            return
        written = threading.Event()
        self._queue.put(written)
        self._is_stuck = not written.wait(FLUSH_S)

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(FLUSH_S)

    def _run(self) -> None:
        self.sink.flush()
        while (item := self._queue.get()) is not None:
            self._is_stuck = False
            if isinstance(item, threading.Event):
                item.set()
            else:
                self.sink.write(_entry_of(item))
            del item  # or its traceback would keep sockets and files open
            self._report_dropped()
        self.sink.close()

    def _report_dropped(self) -> None:
        """Once the queue has emptied, logs how many entries it had no room for."""
        if self._n_dropped and self._queue.qsize() <= 1:
            n_dropped = self._n_dropped
            self._n_dropped -= n_dropped
            self.sink.write(LogEntry(f"{n_dropped} entries came too fast, and are left out."))


class _RootHandler(logging.Handler):
    """Passes every logger's records to the current log."""

    def emit(self, record: logging.LogRecord) -> None:
        if log := _current_log():
            log.put(record, is_error=record.levelno >= logging.ERROR)


def _count_crash() -> None:
    if log := _current_log():
        log.has_crashed = True


def _current_log() -> _Log | None:
    last = _open_logs[-1:]  # in one step, since another thread may close it
    return last[0] if last else None


@contextlib.contextmanager
def _logging_to(sink: _Sink, is_site: bool) -> Iterator[None]:
    log = _Log(sink, is_site)
    with _open_logs_lock:
        if not _open_logs:
            _install_hooks()
        _open_logs.append(log)
    try:
        yield
    finally:
        with _open_logs_lock:
            _open_logs.remove(log)
            if not _open_logs:
                _hooks.close()
        log.close()


def _install_hooks() -> None:
    """Routes records, warnings and the errors that Python would only print to the current log."""
    handler = _RootHandler()
    logging.root.addHandler(handler)
    _hooks.callback(logging.root.removeHandler, handler)
    _hooks.callback(_LOGGER.setLevel, _LOGGER.level)
    _LOGGER.setLevel(logging.INFO)
    for module, name, hook in (
        (threading, "excepthook", _log_thread_error),
        (sys, "unraisablehook", _log_unraisable_error),
        (warnings, "showwarning", partial(_log_warning, warnings.showwarning)),
    ):
        _hooks.callback(setattr, module, name, getattr(module, name))
        setattr(module, name, hook)


def _log_thread_error(crash: threading.ExceptHookArgs) -> None:
    if crash.exc_value is not None and crash.exc_type is not SystemExit:
        log_error(crash.exc_value, "A thread stopped")


def _log_unraisable_error(unraisable: "sys.UnraisableHookArgs") -> None:
    """An error in a destructor or in a callback from C, which Python ignores."""
    what = unraisable.err_msg or "Exception ignored"
    is_ctrl_c = unraisable.exc_type is KeyboardInterrupt
    level = logging.INFO if is_ctrl_c else logging.ERROR
    _LOGGER.log(level, "%s", what, exc_info=unraisable.exc_value)


def _log_warning(
    show: Callable[..., None],
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    *rest: Any,
) -> None:
    """Unlike `logging.captureWarnings`, this reads no source file in the thread that warns."""
    _LOGGER.warning("%s:%d: %s: %s", filename, lineno, category.__name__, message)
    if not is_in_site():  # a command's log may never become a file
        show(message, category, filename, lineno, *rest)


def _entry_of(item: logging.LogRecord | LogEntry) -> LogEntry:
    """Returns an entry that is safe to write: without secrets, bounded, and printable."""
    entry = item if isinstance(item, LogEntry) else _format(item)
    line = _shorten(without_secrets(entry.line), MAX_LINE_CHARS)
    # Another site's text must neither forge a line nor steer the terminal that shows the log.
    line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    traceback_text = _shorten(without_secrets(entry.traceback), MAX_TRACEBACK_CHARS)
    return LogEntry(line, traceback_text, entry.is_unexpected)


def _format(record: logging.LogRecord) -> LogEntry:
    time = datetime.datetime.fromtimestamp(record.created).isoformat(" ", "milliseconds")
    label = getattr(record, "label", f"{record.levelname} {record.name}")
    origin = getattr(record, "origin", None) or f"{record.processName}/{record.threadName}"
    try:
        message = record.getMessage()
    except Exception:  # a library's faulty call must not end the log
        message = f"A message from {record.pathname}:{record.lineno} cannot be formatted."
    traceback_text = getattr(record, "traceback_text", "")
    if record.exc_info and record.exc_info[1]:
        traceback_text = "".join(traceback.format_exception(*record.exc_info))
    # Libraries also log errors that they have dealt with.
    is_ours = record.name in (_LOGGER.name, "asyncio", "aiohttp.server")
    is_unexpected = is_ours and record.levelno >= logging.ERROR
    return LogEntry(f"{time} {label} [{origin}] {message}", traceback_text.rstrip(), is_unexpected)


def _shorten(text: str, max_chars: int) -> str:
    if len(text) <= max_chars:
        return text
    half = max_chars // 2
    return f"{text[:half]} [...] {text[-half:]}"
