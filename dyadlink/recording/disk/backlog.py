"""Counts the data that wait for the disk, and raises an alarm when they wait too long."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

from dyadlink.notices import Code, Notices
from dyadlink.recording.disk.timeout import SLOW_S, TICK_S
from dyadlink.runtime.threads import Worker

# Three minutes of whole-head MEG with audio.
MAX_BYTES = 2**29
# What Python needs to hold a block or an event, besides its data.
ITEM_BYTES = 500


class Backlog:
    """The account of the bytes that are queued in memory and not yet on the disk.

    Once they pass `MAX_BYTES` it admits nothing ever again, so a recording ends early but never
    has a hidden gap. Any thread may call `admit`; the thread that writes uses `saving`.
    """

    def __init__(self, path: Path, notices: Notices) -> None:
        self._path = path
        self._notices = notices
        self._lock = threading.Lock()
        self._admitted_bytes = 0
        self._saved_bytes = 0
        self._ticks_since_save = 0
        self._is_closed = False
        self._write_error: str | None = None
        # Notices a slow disk. It has a thread of its own, which never touches the disk.
        self.watch = Worker("disk watch", self._tick, notices, TICK_S, code=Code.RECORDER_CRASHED)

    def admit(self, n_bytes: int) -> bool:
        """Counts an item that is about to be queued. Returns False if it must be dropped."""
        with self._lock:
            if self._admitted_bytes - self._saved_bytes > MAX_BYTES:
                self._is_closed = True
            if not self._is_closed:
                self._admitted_bytes += n_bytes + ITEM_BYTES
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
        """Wraps one attempt to write all that has been admitted. An `OSError` becomes a notice."""
        admitted = self._admitted_bytes
        try:
            yield
        except OSError as error:
            self._write_error = error.strerror or str(error)
            text = f"Cannot write to {self._path}: {self._write_error}."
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
            self._saved_bytes = admitted
            self._write_error = None
            all_clear = (
                None if self._is_closed else "The disk takes data again, and none were lost."
            )
            self._notices.clear_alarm(Code.DISK_REFUSES, all_clear)
            self._notices.clear_alarm(Code.DISK_SLOW, all_clear)
        self._ticks_since_save = 0

    def mark_hung(self) -> None:
        """Records that the last attempt to write never returned."""
        self._write_error = "the disk does not answer"

    def report_unsaved(self) -> None:
        """At the end, when nothing can wait any longer: fails if the last write did."""
        if self._write_error:
            self._notices.fail(
                Code.RECORDING_CUT,
                f"The end of the session is missing from {self._path} or its audio files "
                f"({self._write_error}).",
                "What was written before can be replayed and exported.",
            )

    def _tick(self) -> None:
        self._ticks_since_save += 1
        if self._ticks_since_save * TICK_S > SLOW_S:
            self._notices.raise_alarm(
                Code.DISK_SLOW,
                f"Nothing has reached {self._path} for {SLOW_S:g} s; the data wait in memory for "
                "a few minutes.",
                "Stop other programs that use the disk, and check its connection.",
            )
