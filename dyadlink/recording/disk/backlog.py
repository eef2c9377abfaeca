"""Counts the data that wait for the disk, and raises an alarm when they wait too long."""

import threading
from pathlib import Path

from dyadlink.notices import Code, Notices
from dyadlink.recording.disk.timeout import SLOW_S, TICK_S
from dyadlink.runtime.threads import Worker

# Three minutes of whole-head MEG with audio.
MAX_BYTES = 2**29
# What Python needs to hold a block or an event, besides its data.
ITEM_BYTES = 500
ELSEWHERE = "run `dyadlink save FOLDER` in another terminal to go on on another disk"
SILENT = "the disk does not answer"


class Backlog:
    """The account of the bytes that are queued in memory and not yet on the disk.

    Once they pass `MAX_BYTES` it admits nothing ever again, so a recording ends early but never
    has a hidden gap. Any thread may call `admit`; the thread that writes counts each outcome.
    `is_awaited` says that the session is over, and that the site waits for the disk.
    """

    def __init__(self, path: Path, notices: Notices) -> None:
        self.path = path
        self._notices = notices
        self._lock = threading.Lock()
        self.admitted_bytes = 0
        self._saved_bytes = 0
        self._ticks_since_save = 0
        self._is_closed = False
        self.write_error: str | None = None  # the cause, if the last write failed
        self.is_awaited = False
        self.is_hung = False
        # Notices a slow disk. It has a thread of its own, which never touches the disk.
        self.watch = Worker(
            "disk watch", self._tick, notices, TICK_S, restarts=True, code=Code.RECORDER_CRASHED
        )

    def admit(self, n_bytes: int) -> bool:
        """Counts an item that is about to be queued. Returns False if it must be dropped."""
        with self._lock:
            if self.admitted_bytes - self._saved_bytes > MAX_BYTES:
                self._is_closed = True
            if not self._is_closed:
                self.admitted_bytes += n_bytes + ITEM_BYTES
                return True
        self._notices.fail(
            Code.RECORDING_STOPPED,
            f"The recording to {self.path} has stopped, because the disk took nothing for too "
            "long.",
            "The conversation goes on; to record again, start this site again with another "
            "--output.",
        )
        return False

    @property
    def unsaved_bytes(self) -> int:
        return self.admitted_bytes - self._saved_bytes

    def count_saved(self, n_admitted: int) -> None:
        """Records a write that succeeded. It began when `admitted_bytes` was `n_admitted`."""
        self._saved_bytes = n_admitted
        self._ticks_since_save = 0
        self.write_error = None
        all_clear = None if self._is_closed else "The data reach a disk again, and none were lost."
        self._notices.clear_alarm(Code.DISK_REFUSES, all_clear)
        self._notices.clear_alarm(Code.DISK_SLOW, all_clear)

    def count_refusal(self, error: OSError, has_started: bool) -> None:
        """Records a write that failed, and tells the operator."""
        self._ticks_since_save = 0
        self.write_error = error.strerror or str(error)
        text = f"Cannot write to {self.path}: {self.write_error}."
        if has_started:
            remedy = f"The data wait in memory for a few minutes. Free some space, or {ELSEWHERE}."
            self._notices.raise_alarm(Code.DISK_REFUSES, text, remedy)
        else:
            remedy = "Free some space, or choose another --output."
            self._notices.fail(Code.DISK_REFUSES, text, remedy)

    def report_waiting(self) -> None:
        """Says that the session is over, and that the site stays until its end is saved."""
        self.is_awaited = True
        self._notices.raise_alarm(
            Code.RECORDING_UNSAVED,
            f"The end of the session is not yet in {self.path} ({self.write_error or SILENT}). "
            f"This site keeps it in memory, about {self.unsaved_bytes / 1e6:,.1f} MB, and waits.",
            f"Do not close it. Free some space, or {ELSEWHERE}. To give the data up, run "
            "`dyadlink save --discard`.",
        )

    def end_wait(self) -> None:
        """Records that the end of the session is saved."""
        self.is_awaited = False
        self.is_hung = False
        self._notices.clear_alarm(Code.RECORDING_UNSAVED, f"All that waited is in {self.path}.")

    def give_up(self, is_hung: bool) -> None:
        """Reports the loss of what waits. `is_hung` says that the last write never returned."""
        self.is_awaited = False
        self.is_hung = is_hung
        self._notices.clear_alarm(Code.RECORDING_UNSAVED)
        self._notices.fail(
            Code.RECORDING_CUT,
            f"The end of the session is missing from {self.path} or its audio files "
            f"({SILENT if is_hung else self.write_error}).",
            "What was written before can be replayed and exported.",
        )

    def _tick(self) -> None:
        self._ticks_since_save += 1
        if self._ticks_since_save * TICK_S > SLOW_S:
            self._notices.raise_alarm(
                Code.DISK_SLOW,
                f"Nothing has reached {self.path} for {SLOW_S:g} s; the data wait in memory for "
                "a few minutes.",
                f"Stop other programs that use the disk and check its connection, or {ELSEWHERE}.",
            )
