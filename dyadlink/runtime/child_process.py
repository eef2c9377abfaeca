"""The child's side of a `SupervisedProcess`: how it starts, reports and ends.

A child starts at ordinary priority, ignores Ctrl-C, and is ended when its daemon dies.
"""

import contextlib
import ctypes
import enum
import faulthandler
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, TypeAlias

from msgspec.structs import replace

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notice, Notices
from dyadlink.runtime.log import child_log, flush_log, log_error
from dyadlink.runtime.log_file import LogEntry
from dyadlink.runtime.priority import keep_from_children
from dyadlink.runtime.threads import STOP_SIGNALS, Worker, describe_error, reporting_thread_crashes

# Options of Linux's prctl(2).
PR_SET_PDEATHSIG = 1
PR_SET_NAME = 15
# Off Linux, a child ends itself if its interpreter is stuck for this long.
STUCK_S = 30.0

# What a child runs: `serve(connection, notices, *arguments)`.
Serve: TypeAlias = Callable[Concatenate[Connection, Notices, ...], None]


class SupervisorEvent(enum.Enum):
    """Messages that are about the child itself. `supervisor.py` explains each."""

    ALIVE = enum.auto()
    RESTARTED = enum.auto()


@dataclass(frozen=True)
class Failure:
    """Why a child has ended. `cause` continues a sentence that begins with "The engine"."""

    cause: str
    # If the operator can fix it: the error's own words.
    advice: str | None = None


class NoticeUpdate(NamedTuple):
    """A child's notices since its last update, and all of its active alarms."""

    unread: list[Notice]
    active: list[Notice]


class _ReportPipe:
    """A child's second pipe to its daemon, for log entries and notices. Any thread may send."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._lock = threading.Lock()

    def send(self, report: LogEntry | NoticeUpdate) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._connection.send(report)


def start(process: BaseProcess) -> None:
    """Starts a child. This changes the calling thread permanently, so use one of its own."""
    keep_from_children()
    if sys.platform != "win32":  # the child inherits this, and so is safe while it imports
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    process.start()


@contextlib.contextmanager
def ignoring_ctrl_c() -> Iterator[None]:
    """Ignores Ctrl-C, which a child that is started meanwhile inherits. Only in the main thread."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def run(
    pickled_serve: bytes,
    daemon: Connection,
    report_connection: Connection,
    site_log: Path | None,
    *arguments: Any,
) -> None:
    """A child's main function. Its last message is None, or the `Failure` that ended it.

    `serve` comes pickled, so that an error in its imports is logged too.
    """
    _ignore_stop_signals()
    _end_with_daemon()
    if sys.platform == "linux":  # `top` would show each child as "python"
        ctypes.CDLL(None).prctl(PR_SET_NAME, multiprocessing.current_process().name.encode())
    reports = _ReportPipe(report_connection)
    failure = None
    with child_log(reports.send, site_log), _forwarded_notices(reports) as notices:
        try:
            serve: Serve = pickle.loads(pickled_serve)
            serve(daemon, notices, *arguments)
        except Exception as error:
            failure = log_failure(error)
    with contextlib.suppress(OSError):
        daemon.send(failure)


def log_failure(error: Exception) -> Failure:
    """Logs the error that ends this child. Returns its description for the daemon."""
    log_error(error, f"The {multiprocessing.current_process().name} stopped")
    flush_log()  # the daemon kills a child that has failed
    if isinstance(error, DyadlinkError):
        return Failure(f"stopped ({str(error).rstrip('.')})", str(error))
    return Failure(f"stopped on {describe_error(error)}")


def describe_exit(code: int | None) -> str:
    """Returns the `cause` of a child that ended without a message. A negative code is a signal."""
    if code is None:
        return "crashed"
    if code >= 0:
        return f"crashed (exit code {code})"
    names = {int(number): number.name for number in signal.Signals}
    return f"crashed ({names.get(-code, f'signal {-code}')})"


@contextlib.contextmanager
def _forwarded_notices(reports: _ReportPipe) -> Iterator[Notices]:
    """Yields notices that a thread forwards to the daemon, with those of any thread's crash.

    So no other thread waits for the pipe. It sleeps until there is news: polling would take the
    interpreter lock from the audio callback.
    """
    process_name = multiprocessing.current_process().name
    changed = threading.Event()
    notices = Notices(on_change=changed.set)

    def forward() -> None:
        reports.send(NoticeUpdate(notices.drain(), notices.active()))

    def forward_next_change() -> None:
        changed.wait()
        changed.clear()
        forward()

    def add_thread_crash(notice: Notice) -> None:
        text = f"In the {process_name}: {notice.text}"
        notices.add(replace(notice, text=text, subject=f"{notice.subject} of the {process_name}"))

    with (
        Worker("notices", forward_next_change, notices) as forwarder,
        reporting_thread_crashes(add_thread_crash),
    ):
        try:
            yield notices
        finally:
            forwarder.stop()
            changed.set()
    forward()


def _ignore_stop_signals() -> None:
    """A terminal sends them to every process of a site, but the daemon decides when we end."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def _end_with_daemon() -> None:
    daemon = multiprocessing.parent_process()
    assert daemon is not None
    if not _ask_kernel_to_end_us_with_daemon():
        threading.Thread(target=watch_daemon, args=(daemon,), daemon=True).start()
    elif not daemon.is_alive():  # it died before the kernel was asked
        os._exit(1)


def _ask_kernel_to_end_us_with_daemon() -> bool:
    """Returns whether it will. It can end even a child that is stopped, or stuck in a driver."""
    if sys.platform != "linux":
        return False
    return bool(ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL) == 0)


def watch_daemon(daemon: BaseProcess, stuck_s: float = STUCK_S) -> None:
    """Ends this process when `daemon` ends, or when this interpreter is stuck for `stuck_s`.

    faulthandler's timer does the latter, since it needs no interpreter lock.
    """
    with open(os.devnull, "w") as nowhere:
        while daemon.is_alive():
            faulthandler.dump_traceback_later(stuck_s, exit=True, file=nowhere)
            daemon.join(stuck_s / 3)
    os._exit(1)
