"""Waits for a disk at the end of a session, but neither in silence nor for ever."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from dyadlink.notices import Code, Notices

# Time is counted in ticks, so that a computer which stood still does not blame its disk.
TICK_S = 0.25
SLOW_S = 3.0

# Long work on a disk calls it now and then, to tell a slow disk from one that hangs.
Progress: TypeAlias = Callable[[], None]


def no_progress() -> None:
    """The progress of work that nobody waits for."""


class DiskTimeout:
    """A disk may be silent for `hung_s`, once. `meanwhile` is called while it waits."""

    def __init__(self, folder: Path, hung_s: float, notices: Notices) -> None:
        self._folder = folder
        self._hung_s = hung_s
        self._notices = notices
        self.meanwhile: Callable[[], None] = lambda: None
        self._ticks = 0
        self._has_run_out = False

    def progress(self) -> None:
        """Any thread may say that the disk has answered."""
        self._ticks = 0
        self._has_run_out = False

    def finishes(self, job: Callable[[], None]) -> bool:
        """Runs it in another thread, which is left behind if the disk hangs."""
        errors: list[Exception] = []
        done = threading.Event()

        def run() -> None:
            try:
                job()
            except Exception as error:
                errors.append(error)
            done.set()

        self._ticks = 0
        threading.Thread(target=run, name="last writes", daemon=True).start()
        while not done.wait(TICK_S):
            self._ticks += 1
            if self._ticks * TICK_S >= (SLOW_S if self._has_run_out else self._hung_s):
                self._has_run_out = True
                return False
            if self._ticks * TICK_S >= SLOW_S:
                self._notices.raise_alarm(
                    Code.DISK_UNRESPONSIVE,
                    f"The disk of {self._folder} does not answer, and is given {self._hung_s:g} s "
                    "to take the end of the session.",
                    "Check its connection now.",
                )
            self.meanwhile()
        self._notices.clear_alarm(Code.DISK_UNRESPONSIVE)
        if errors:
            raise errors[0]
        return True
