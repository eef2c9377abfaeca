"""Threads that end with their owner and cannot fail unseen."""

import contextlib
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self, TypeVar

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Notices, Severity
from dyadlink.runtime.log import is_in_site, log_error, without_secrets

T = TypeVar("T")

# Longer than any one step; a device that hangs must not keep the files from being closed.
JOIN_S = 10.0
# The log has the whole text of an error.
MAX_ERROR_CHARS = 300
# What a terminal or a service manager sends to every process of a site at once.
STOP_SIGNALS: list[signal.Signals] = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]


class UrgentThread(threading.Thread):
    """Its work is brief and cannot wait, so it goes ahead of the daemon's other threads."""


class Worker:
    """Calls `step` again and again in a thread of its own.

    `step` returns within a moment, and paces itself by blocking or through `pause_s`. An error
    ends the thread, and becomes a failure with `code`.
    """

    def __init__(
        self,
        name: str,
        step: Callable[[], None],
        notices: Notices,
        pause_s: float = 0.0,
        *,
        urgent: bool = False,
        code: Code = Code.THREAD_CRASHED,
    ) -> None:
        self._name = name
        self._step = step
        self._notices = notices
        self._pause_s = pause_s
        self._code = code
        self._stop = threading.Event()
        kind = UrgentThread if urgent else threading.Thread
        self._thread = kind(target=self._run, name=name, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._thread.join(JOIN_S)

    def stop(self) -> None:
        """Does not wait for the step that is under way."""
        self._stop.set()

    def _run(self) -> None:
        try:
            while not self._stop.is_set():
                self._step()
                if self._pause_s:
                    self._stop.wait(self._pause_s)
        except BaseException as error:  # a driver may even call sys.exit
            self._notices.add(crash_notice(error, self._name, self._code))


def crash_notice(error: BaseException, part: str, code: Code = Code.THREAD_CRASHED) -> Notice:
    """Logs the error that ended a part of the program, and words it for the operator."""
    path = log_error(error, f"The {part} stopped")
    if isinstance(error, DyadlinkError):
        return Notice(code, Severity.FAILURE, str(error), subject=part)
    text = f"The {part} stopped on {describe_error(error)}."
    retry = "Start this site again" if is_in_site() else "Try again"
    remedy = f"{retry}, and {ask_for_report(path)}."
    return Notice(code, Severity.FAILURE, text, remedy, subject=part)


def describe_error(error: BaseException) -> str:
    """The words "an unexpected error", with its type and its text on one line."""
    text = " ".join(without_secrets(str(error)).split())[:MAX_ERROR_CHARS]
    name = type(error).__name__
    return f"an unexpected error ({name}: {text})" if text else f"an unexpected error ({name})"


def ask_for_report(log: Path | None) -> str:
    """The end of a remedy, which names the log if one could be written."""
    return f"report the error with the log {log}" if log else "report the error"


@contextlib.contextmanager
def reporting_thread_crashes(report: Callable[[Notice], None]) -> Iterator[None]:
    """Gives `report` a notice for each error that ends a thread other than a `Worker`."""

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
    """Takes what is in a queue that other threads are adding to."""
    return [queue.popleft() for _ in range(len(queue))]
