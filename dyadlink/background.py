"""Threads that end with their owner and cannot fail unseen."""

import signal
import threading
from collections import deque
from collections.abc import Callable
from typing import Self, TypeVar

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices

T = TypeVar("T")

# Longer than any one step; a device that hangs must not keep the files from being closed.
JOIN_S = 10.0
REMEDY = " Start this site again, and report the error."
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

    `step` returns within a moment, and paces itself by blocking or through `pause_s`.
    """

    def __init__(
        self,
        name: str,
        step: Callable[[], None],
        notices: Notices,
        pause_s: float = 0.0,
        *,
        urgent: bool = False,
    ) -> None:
        self._name = name
        self._step = step
        self._notices = notices
        self._pause_s = pause_s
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
        except Exception as error:
            self._notices.fail(self._name, explain(error, self._name))


def explain(error: Exception, part: str) -> str:
    """One sentence on the error that ended a part of the site."""
    if isinstance(error, DyadlinkError):
        return str(error)
    return f"The {part} stopped on an unexpected error ({type(error).__name__}: {error}).{REMEDY}"


def drain(queue: deque[T]) -> list[T]:
    """Takes what is in a queue that other threads are adding to."""
    return [queue.popleft() for _ in range(len(queue))]
