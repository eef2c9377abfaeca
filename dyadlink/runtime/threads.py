"""Threads whose errors reach the operator, and the one description of a crash.

`Worker` repeats a step until its owner ends it. `BackgroundJob` runs one function that may hang.
"""

import contextlib
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self, TypeVar

from msgspec.structs import replace

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Notices, Severity
from dyadlink.runtime.clock import now
from dyadlink.runtime.log import is_in_site, log_error, log_path, without_secrets

T = TypeVar("T")

# How long a worker's end is waited for: longer than any one step. A device that hangs must not
# keep the files from being closed.
JOIN_S = 10.0
# A worker that restarts pauses for this long after an error, and twice as long after each next one.
FIRST_RESTART_S = 0.1
LONGEST_RESTART_S = 5.0
# After this long with no error, it counts as working again.
RECOVERED_S = 2.0
# The log has the whole text of an error.
MAX_ERROR_CHARS = 300
# What a terminal or a service manager sends to every process of a site at once.
STOP_SIGNALS: list[signal.Signals] = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]


class UrgentThread(threading.Thread):
    """A thread whose work is brief and cannot wait. `priority.py` raises it above the others."""


class Worker:
    """A thread that calls `step` repeatedly, for as long as its `with` block lasts.

    `step` returns within a moment, and paces itself by blocking or through `pause_s`. An error
    becomes a failure with `code`, and ends the thread. If it `restarts`, the steps go on after a
    pause instead, and the alarm clears once they work. That is for a step that an error cannot
    leave in a state from which it would give wrong data.
    """

    def __init__(
        self,
        name: str,
        step: Callable[[], None],
        notices: Notices,
        pause_s: float = 0.0,
        *,
        urgent: bool = False,
        restarts: bool = False,
        code: Code = Code.THREAD_CRASHED,
    ) -> None:
        self._name = name
        self._step = step
        self._notices = notices
        self._pause_s = pause_s
        self._code = code
        self._restarts = restarts
        self._restart_after_s = FIRST_RESTART_S
        # When the steps went on after an error whose alarm is still active.
        self._restarted_s: float | None = None
        self._stop = threading.Event()
        kind = UrgentThread if urgent else threading.Thread
        self._thread = kind(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        """Takes the place of `with` for an owner that must never wait for the thread."""
        self._thread.start()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._thread.join(JOIN_S)

    def stop(self) -> None:
        """Ends the thread after the step that is under way, and does not wait for that."""
        self._stop.set()

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                self._step()
            except BaseException as error:  # a driver may even call sys.exit
                if not self._restarts:
                    self._notices.add(crash_notice(error, self._name, self._code))
                    return
                self._restart_after(error)
            if self._restarted_s is not None and now() - self._restarted_s > RECOVERED_S:
                self._report_recovery()
            if self._pause_s:
                self._stop.wait(self._pause_s)

    def _restart_after(self, error: BaseException) -> None:
        """Reports the first of a row of errors, and pauses."""
        if self._restarted_s is None:
            notice = crash_notice(error, self._name, self._code)
            if not isinstance(error, DyadlinkError):
                remedy = f"It starts again by itself; {ask_for_report(log_path())}."
                notice = replace(notice, remedy=remedy)
            self._notices.add(notice)
        self._stop.wait(self._restart_after_s)
        self._restart_after_s = min(2 * self._restart_after_s, LONGEST_RESTART_S)
        self._restarted_s = now()

    def _report_recovery(self) -> None:
        self._restarted_s = None
        self._restart_after_s = FIRST_RESTART_S
        self._notices.clear_alarm(self._code, f"The {self._name} works again.", subject=self._name)


class BackgroundJob:
    """Runs `job` at once in a thread of its own, so that it can be waited for with a timeout.

    It is for a call that can hang in a disk or a driver. Python cannot end such a thread. It is
    left behind, and does not keep the process from exiting.
    """

    def __init__(self, name: str, job: Callable[[], None]) -> None:
        self._done = threading.Event()
        self._error: Exception | None = None
        threading.Thread(target=self._run, args=(job,), name=name, daemon=True).start()

    def wait(self, timeout_s: float) -> bool:
        """Returns whether the job has ended, after at most `timeout_s`."""
        return self._done.wait(timeout_s)

    def raise_error(self) -> None:
        """Raises what the job raised, if anything."""
        if self._error is not None:
            raise self._error

    def _run(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            self._error = error
        self._done.set()


def crash_notice(error: BaseException, part: str, code: Code = Code.THREAD_CRASHED) -> Notice:
    """Logs the error that ended a part of the program. Returns the notice for the operator."""
    path = log_error(error, f"The {part} stopped")
    if isinstance(error, DyadlinkError):
        return Notice(code, Severity.FAILURE, str(error), subject=part)
    text = f"The {part} stopped on {describe_error(error)}."
    retry = "Start this site again" if is_in_site() else "Try again"
    remedy = f"{retry}, and {ask_for_report(path)}."
    return Notice(code, Severity.FAILURE, text, remedy, subject=part)


def describe_error(error: BaseException) -> str:
    """Returns the words "an unexpected error", with its type and its text on one line."""
    text = " ".join(without_secrets(str(error)).split())[:MAX_ERROR_CHARS]
    name = type(error).__name__
    return f"an unexpected error ({name}: {text})" if text else f"an unexpected error ({name})"


def ask_for_report(log: Path | None) -> str:
    """Returns the end of a remedy, which names the log if one could be written."""
    return f"report the error with the log {log}" if log else "report the error"


@contextlib.contextmanager
def reporting_thread_crashes(report: Callable[[Notice], None]) -> Iterator[None]:
    """Calls `report` with a notice for each error that ends a thread other than a `Worker`."""

    def on_crash(crash: threading.ExceptHookArgs) -> None:
        if crash.exc_value is not None and crash.exc_type is not SystemExit:
            name = (crash.thread or threading.current_thread()).name
            report(crash_notice(crash.exc_value, f'thread "{name}"'))

    before = threading.excepthook
    threading.excepthook = on_crash
    try:
        yield
    finally:
        threading.excepthook = before


def drain(queue: deque[T]) -> list[T]:
    """Removes and returns what is in a queue, to which other threads may be adding."""
    return [queue.popleft() for _ in range(len(queue))]
