"""Waits for a disk at the end of a session, with an alarm if it is slow and a timeout."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from dyadlink.notices import Code, Notices
from dyadlink.runtime.threads import BackgroundJob

# Time is counted in ticks, so that a suspended computer does not blame its disk.
TICK_S = 0.25
# A disk that is silent for this long raises an alarm.
SLOW_S = 3.0

# Long work on a disk calls it now and then, so that a slow disk is not taken for a hung one.
Progress: TypeAlias = Callable[[], None]


def no_progress() -> None:
    """The `Progress` of work that nobody waits for."""


class DiskTimeout:
    """Runs the last writes to a disk, and gives up if the disk is silent for `hung_s`.

    After one timeout, further jobs get only `SLOW_S` until the disk answers again. `while_waiting`
    is called at every tick of a wait.
    """

    def __init__(
        self,
        folder: Path,
        hung_s: float,
        notices: Notices,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> None:
        self._folder = folder
        self._hung_s = hung_s
        self._notices = notices
        self._while_waiting = while_waiting
        self._silent_ticks = 0
        self._has_timed_out = False

    def progress(self) -> None:
        """Records that the disk has answered. Any thread may call it."""
        self._silent_ticks = 0
        self._has_timed_out = False

    def finishes(self, job: Callable[[], None]) -> bool:
        """Runs `job` in another thread. Returns whether it ended in time; raises what it raised."""
        self._silent_ticks = 0
        running = BackgroundJob("last writes", job)
        while not running.wait(TICK_S):
            self._silent_ticks += 1
            silent_s = self._silent_ticks * TICK_S
            limit_s = SLOW_S if self._has_timed_out else self._hung_s
            if silent_s >= limit_s:
                self._has_timed_out = True
                return False
            if silent_s >= SLOW_S:
                self._raise_alarm()
            self._while_waiting()
        self._notices.clear_alarm(Code.DISK_UNRESPONSIVE)
        running.raise_error()
        return True

    def _raise_alarm(self) -> None:
        self._notices.raise_alarm(
            Code.DISK_UNRESPONSIVE,
            f"The disk of {self._folder} does not answer, and is given {self._hung_s:g} s to "
            "store the end of the session.",
            "Check its connection now.",
        )
