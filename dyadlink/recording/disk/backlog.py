"""Accounts for the data that wait for the disk, and raises the alarm when they wait too long."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

from dyadlink.notices import Code, Notices
from dyadlink.recording.disk.timeout import SLOW_S, TICK_S
from dyadlink.runtime.threads import Worker

# Three minutes of whole-head MEG with sound.
MAX_BYTES = 2**29
# What Python needs to hold a block or an event, besides its data.
ITEM_BYTES = 500


class Backlog:
    """Past its limit it admits nothing more, so a recording never has a hole that it hides."""

    def __init__(self, path: Path, notices: Notices) -> None:
        self._path = path
        self._notices = notices
        self._lock = threading.Lock()
        self._admitted = 0
        self._saved = 0
        self._ticks = 0
        self._is_closed = False
        self._cause: str | None = None
        # In a thread of its own, which never touches the disk.
        self.watch = Worker("disk watch", self._tick, notices, TICK_S, code=Code.RECORDER_CRASHED)

    def admits(self, n_bytes: int) -> bool:
        with self._lock:
            self._is_closed |= self._admitted - self._saved > MAX_BYTES
            if not self._is_closed:
                self._admitted += n_bytes + ITEM_BYTES
                return True
        self._notices.fail(
            Code.RECORDING_STOPPED,
            f"The recording to {self._path} has stopped, because the disk took nothing for too "
            "long.",
            "The conversation goes on; to record again, start this site again with another "
            "--output.",
        )
        return False

    @contextlib.contextmanager
    def saving(self, has_started: bool) -> Iterator[None]:
        """Around one attempt to write all that has been admitted."""
        admitted = self._admitted
        try:
            yield
        except OSError as error:
            self._cause = error.strerror or str(error)
            text = f"Cannot write to {self._path}: {self._cause}."
            if has_started:
                self._notices.raise_alarm(
                    Code.DISK_REFUSES,
                    text,
                    "Free some space, or check the disk, now: the data wait in memory for a few "
                    "minutes.",
                )
            else:
                self._notices.fail(
                    Code.DISK_REFUSES, text, "Free some space, or choose another --output."
                )
        else:
            self._saved = admitted
            self._cause = None
            again = None if self._is_closed else "The disk takes data again, and none were lost."
            self._notices.clear_alarm(Code.DISK_REFUSES, again)
            self._notices.clear_alarm(Code.DISK_SLOW, again)
        self._ticks = 0

    def hung(self) -> None:
        self._cause = "the disk does not answer"

    def conclude(self) -> None:
        """For the end, after which nothing can wait any longer."""
        if self._cause:
            self._notices.fail(
                Code.RECORDING_CUT,
                f"The end of the session is missing from {self._path} or its sound files "
                f"({self._cause}).",
                "What was written before can be replayed and exported.",
            )

    def _tick(self) -> None:
        self._ticks += 1
        if self._ticks * TICK_S > SLOW_S:
            self._notices.raise_alarm(
                Code.DISK_SLOW,
                f"Nothing has reached {self._path} for {SLOW_S:g} s; the data wait in memory for "
                "a few minutes.",
                "Stop other programs that use the disk, and check its connection.",
            )
