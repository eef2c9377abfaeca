"""How anything that goes wrong reaches the operator."""

import re
import threading
from collections import deque
from dataclasses import dataclass

# A flood of distinct complaints must not grow a site's memory.
MAX_REMEMBERED = 1000


class DyadlinkError(Exception):
    """Something that the operator can put right. Its text gives the cause and the remedy."""


def refuse_newer(path: object, written: object, known: int) -> None:
    """Takes the format version that a file states. Call it before reading anything else there."""
    if re.fullmatch("[0-9]{1,9}", text := str(written)) and int(text) > known:
        raise DyadlinkError(
            f"{path} is in format {text}, and this dyadlink reads up to {known}. Upgrade dyadlink."
        )


@dataclass(frozen=True)
class Notice:
    """One sentence for the operator."""

    text: str
    is_problem: bool


class Notices:
    """Collects notices from every thread of a site.

    A problem has a subject and stands until that subject is resolved, so reporting it on every
    turn of a loop tells the operator once.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._unread: deque[Notice] = deque(maxlen=MAX_REMEMBERED)
        self._standing: dict[str, str] = {}
        self._mirrored: dict[str, list[str]] = {}
        self._warned: deque[str] = deque(maxlen=MAX_REMEMBERED)
        self.failed = False

    def note(self, text: str) -> None:
        self._unread.append(Notice(text, is_problem=False))

    def warn(self, text: str, each_time: bool = False) -> None:
        """Reports something that has happened and has no end to wait for; by default only once."""
        with self._lock:
            if text in self._warned and not each_time:
                return
            self._warned.append(text)
        self._unread.append(Notice(text, is_problem=True))

    def problem(self, subject: str, text: str) -> None:
        with self._lock:
            if subject not in self._standing:
                self._standing[subject] = text
                self._unread.append(Notice(text, is_problem=True))

    def fail(self, subject: str, text: str) -> None:
        """Reports a problem that leaves the run incomplete."""
        self.failed = True
        self.problem(subject, text)

    def resolve(self, subject: str, text: str | None = None) -> None:
        with self._lock:
            if self._standing.pop(subject, None) is not None and text:
                self.note(text)

    def mirror(self, part: str, unread: list[Notice], standing: list[str]) -> None:
        """Takes over the notices of another process of this site."""
        for notice in unread:
            is_passing = notice.is_problem and notice.text not in standing
            self.warn(notice.text) if is_passing else self._unread.append(notice)
        with self._lock:
            self._mirrored[part] = standing

    def standing(self) -> list[str]:
        with self._lock:
            mirrored = (text for texts in self._mirrored.values() for text in texts)
            return [*self._standing.values(), *mirrored]

    def subjects(self) -> list[str]:
        """Of the standing problems. Those of another process go by its name."""
        with self._lock:
            return [*self._standing, *(part for part, texts in self._mirrored.items() if texts)]

    def take(self) -> list[Notice]:
        """The notices that have come since the last call. For one reader only."""
        return [self._unread.popleft() for _ in range(len(self._unread))]
