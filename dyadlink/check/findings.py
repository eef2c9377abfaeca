"""A check's findings, and how its parts run side by side without one ending another."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

from dyadlink.errors import DyadlinkError
from dyadlink.runtime.clock import now
from dyadlink.runtime.log import log_error
from dyadlink.runtime.threads import BackgroundJob, ask_for_report, describe_error, drain

# A finding lists at most this many channels or streams.
MAX_NAMED = 20
# After Ctrl-C, a part gets this long to close its device.
CLOSING_S = 0.5
# How soon a finding is shown.
POLL_S = 0.05


class CheckFinding(NamedTuple):
    """One line of a check's output. The text of a failure or a warning ends with its remedy."""

    verdict: Literal["ok", "warning", "failed", "skipped"]
    subject: str
    text: str


def guarded(subject: str, find: Callable[[], Iterable[CheckFinding]]) -> Iterator[CheckFinding]:
    """Yields the findings of `find`. An error that it raises becomes one more finding."""
    try:
        yield from find()
    except InterruptedError:
        return
    except DyadlinkError as error:
        yield CheckFinding("failed", subject, str(error))
    except Exception as error:  # another package's driver can raise anything
        log = log_error(error, f"The check of {subject} stopped")
        text = f"The check stopped on {describe_error(error)}."
        yield CheckFinding("failed", subject, f"{text} Try again, and {ask_for_report(log)}.")


class CheckTask:
    """One part of a check, which starts at once in a thread of its own.

    Iterating yields its findings as they come. A part that has not ended after `limit_s`, as when
    a device hangs, is left behind with a failure.
    """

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
        self._found: deque[CheckFinding] = deque()
        self._job = BackgroundJob(subject, lambda: self._run(find))

    def _run(self, find: Callable[[], Iterable[CheckFinding]]) -> None:
        for finding in guarded(self._subject, find):
            self._found.append(finding)

    def __iter__(self) -> Iterator[CheckFinding]:
        while True:
            is_stopped = self._stop.is_set()
            has_ended = self._job.wait(CLOSING_S if is_stopped else POLL_S)
            yield from drain(self._found)
            if has_ended or is_stopped:
                return
            if now() - self._since_s > self._limit_s:
                break
        text = f"No answer in {self._limit_s:.0f} s. Plug it in again, and restart its software."
        yield CheckFinding("failed", self._subject, text)
