"""What a check finds, and how its parts run side by side without one ending another."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

from dyadlink.errors import DyadlinkError
from dyadlink.runtime.clock import now
from dyadlink.runtime.log import log_error
from dyadlink.runtime.threads import ask_for_report

MAX_NAMED = 20
# After Ctrl-C, a part gets this long to close its device.
CLOSING_S = 0.5


class CheckFinding(NamedTuple):
    """The text of a failure or a warning ends with its remedy."""

    verdict: Literal["ok", "warning", "failed", "skipped"]
    subject: str
    text: str


def guarded(subject: str, find: Callable[[], Iterable[CheckFinding]]) -> Iterator[CheckFinding]:
    """An error becomes one more finding."""
    try:
        yield from find()
    except InterruptedError:
        return
    except DyadlinkError as error:
        yield CheckFinding("failed", subject, str(error))
    except Exception as error:  # another package's driver can raise anything
        log = log_error(error, f"The check of {subject} stopped")
        text = f"Unexpected error ({type(error).__name__}: {error})."
        yield CheckFinding("failed", subject, f"{text} Try again, and {ask_for_report(log)}.")


class CheckTask:
    """Starts at once in a thread of its own, which a device that hangs cannot make us wait for."""

    def __init__(
        self,
        subject: str,
        find: Callable[[], Iterable[CheckFinding]],
        limit_s: float,
        stop: threading.Event,
    ) -> None:
        self._stop = stop
        self._subject = subject
        self._limit_s = limit_s
        self._since_s = now()
        self._found: queue.SimpleQueue[CheckFinding | None] = queue.SimpleQueue()
        threading.Thread(target=self._run, args=(find,), name=subject, daemon=True).start()

    def _run(self, find: Callable[[], Iterable[CheckFinding]]) -> None:
        for finding in guarded(self._subject, find):
            self._found.put(finding)
        self._found.put(None)

    def __iter__(self) -> Iterator[CheckFinding]:
        while True:
            try:
                if (finding := self._found.get(timeout=CLOSING_S)) is None:
                    return
                yield finding
            except queue.Empty:
                if self._stop.is_set():
                    return
                if now() - self._since_s > self._limit_s:
                    break
        text = f"No answer in {self._limit_s:.0f} s. Plug it in again, and restart its program."
        yield CheckFinding("failed", self._subject, text)
