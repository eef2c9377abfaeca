"""How a daemon's child begins and ends: at ordinary priority, deaf to Ctrl-C, and with it."""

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
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notice
from dyadlink.runtime.log import child_log, flush_log, log_error
from dyadlink.runtime.log_file import LogEntry
from dyadlink.runtime.priority import keep_from_children
from dyadlink.runtime.threads import STOP_SIGNALS, describe_error, reporting_thread_crashes

PR_SET_PDEATHSIG = 1
PR_SET_NAME = 15
# Off Linux, a child ends itself if its interpreter is stuck for this long.
STUCK_S = 30.0


class SupervisorEvent(enum.Enum):
    ALIVE = enum.auto()
    RESTARTED = enum.auto()


@dataclass(frozen=True)
class Failure:
    """Why a child has ended. `cause` follows "The engine"."""

    cause: str
    # If the operator can put it right: the error's own words.
    advice: str | None = None


class LogPipe:
    """A child's second pipe to its daemon, for log entries and for notices of crashed threads."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._lock = threading.Lock()

    def send(self, message: LogEntry | Notice) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._connection.send(message)


def start(process: BaseProcess) -> None:
    """Changes the calling thread for good, so give it one of its own."""
    keep_from_children()
    if sys.platform != "win32":  # the child inherits this, and so is safe while it imports
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    process.start()


@contextlib.contextmanager
def ignoring_ctrl_c() -> Iterator[None]:
    """A child that is started meanwhile inherits it."""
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
    log_connection: Connection,
    site_log: Path | None,
    *arguments: Any,
) -> None:
    """The whole life of a child. `serve` comes pickled, so that its imports are logged too."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    _end_with_daemon()
    if sys.platform == "linux":  # `top` would show each of them as "python"
        ctypes.CDLL(None).prctl(PR_SET_NAME, multiprocessing.current_process().name.encode())
    log_pipe = LogPipe(log_connection)
    last = None
    with child_log(log_pipe.send, site_log), reporting_thread_crashes(log_pipe.send):
        try:
            serve = pickle.loads(pickled_serve)
            serve(daemon, *arguments)
        except Exception as error:
            last = failure(error)
    with contextlib.suppress(OSError):
        daemon.send(last)


def failure(error: Exception) -> Failure:
    """Logs the error that ends this child, and words it for the daemon."""
    log_error(error, f"The {multiprocessing.current_process().name} stopped")
    flush_log()  # the daemon kills a child that has failed
    if isinstance(error, DyadlinkError):
        return Failure(f"stopped ({str(error).rstrip('.')})", str(error))
    return Failure(f"stopped on {describe_error(error)}")


def describe_exit(code: int | None) -> str:
    if code is None:
        return "crashed"
    if code >= 0:
        return f"crashed (exit code {code})"
    names = {int(number): number.name for number in signal.Signals}
    return f"crashed ({names.get(-code, f'signal {-code}')})"


def _end_with_daemon() -> None:
    daemon = multiprocessing.parent_process()
    assert daemon is not None
    # The kernel can end even a child that is stopped, or stuck in a driver.
    if sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL):
        threading.Thread(target=watch_daemon, args=(daemon,), daemon=True).start()
    elif not daemon.is_alive():
        os._exit(1)


def watch_daemon(daemon: BaseProcess, stuck_s: float = STUCK_S) -> None:
    """Ends this process with another. faulthandler's timer needs no interpreter lock to do so."""
    with open(os.devnull, "w") as nowhere:
        while daemon.is_alive():
            faulthandler.dump_traceback_later(stuck_s, exit=True, file=nowhere)
            daemon.join(stuck_s / 3)
    os._exit(1)
