"""Writes a live session's tables in a thread, so that a slow disk cannot stall the daemon."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.recording.disk.timeout import SLOW_S, DiskTimeout
from dyadlink.results.writer import ResultsWriter
from dyadlink.runtime.threads import BackgroundJob, Worker, crash_notice

WRITE_EVERY_S = 0.1
# So a power cut loses at most half a second, as it does of the recording.
WRITES_PER_SYNC = 5
# Ten minutes of windows, with the default hop.
MAX_UNWRITTEN = 5000
# A disk that refuses is asked ten times a second, and each time costs the formatting of so many.
WINDOWS_AT_ONCE = 16
# How long a silent disk is waited for at the end. It is less than for the recording, from which
# the results can be made again.
HUNG_S = 20.0
THREAD_NAME = "results writer"
REMEDY = "`dyadlink replay` gives the results afterwards."


class LiveTables:
    """A `ResultsWriter` behind a queue. A disk's errors become notices, and the session goes on.

    The daemon's main thread calls every method, and never touches the disk itself: the thread
    "results writer" calls `open_writer` and writes the windows, and the last writes run under a
    `DiskTimeout`. What the disk refuses waits, and is tried again at the next write. So is
    `open_writer`. The windows that an unexpected error costs are written with no values.
    """

    def __init__(
        self, open_writer: Callable[[], ResultsWriter], folder: Path, notices: Notices
    ) -> None:
        self._open_writer = open_writer
        self._notices = notices
        self._timeout = DiskTimeout(folder, HUNG_S, notices)
        self._unwritten: deque[WindowScores] = deque()
        self._worker = Worker(THREAD_NAME, self._step, notices, WRITE_EVERY_S, restarts=True)
        self._is_handed_over = False
        # The lock guards the three attributes below it.
        self._lock = threading.Lock()
        self._writer: ResultsWriter | None = None
        self._n_writes = 0
        self._is_closed = False

    def __enter__(self) -> Self:
        self._worker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.stop()  # with no join, since it may hang in the disk
        if self._is_handed_over:  # its disk may hang, and all that matters is on another
            BackgroundJob("last writes", self._close).wait(SLOW_S)
        else:
            self._flush_and_then(ResultsWriter.close, is_closing=True)

    def add(self, windows: list[WindowScores]) -> None:
        """Queues windows, and never waits."""
        if len(self._unwritten) < MAX_UNWRITTEN:
            self._unwritten += windows
        else:
            self._fail("The disk is too slow, so the tables of results lack some windows.")

    def hand_over(self) -> list[WindowScores]:
        """Ends the writing, and returns the windows that wait, for tables on another disk."""
        self._is_handed_over = True
        self._worker.stop()
        return list(self._unwritten.copy())

    def finish(self, write_summary: Callable[[ResultsWriter], None]) -> None:
        """Writes the queued windows, calls `write_summary`, and waits for both with a timeout."""
        self._flush_and_then(write_summary, is_closing=False)

    def _flush_and_then(self, action: Callable[[ResultsWriter], None], is_closing: bool) -> None:
        def job() -> None:
            with self._using_writer():
                self._write_queued()
            with self._using_writer():
                self._is_closed = is_closing
                if self._writer:
                    action(self._writer)

        if not self._timeout.finishes(job):
            self._fail("The disk does not answer, so the results are incomplete.")
        self._notices.clear_alarm(Code.RESULTS_NOT_WRITTEN)  # nothing waits any more

    def _close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._writer:
                self._writer.close()

    def _step(self) -> None:
        with self._lock:
            try:
                self._write_queued()
            except DyadlinkError as error:
                remedy = "The results wait in memory for some minutes."
                self._notices.raise_alarm(Code.RESULTS_NOT_WRITTEN, str(error), remedy)

    def _write_queued(self) -> None:
        """The caller holds the lock."""
        if self._is_closed:
            return
        if self._writer is None:
            self._writer = self._open_writer()
        while self._unwritten:
            self._write_oldest(self._writer)
        self._n_writes += 1
        if self._n_writes % WRITES_PER_SYNC == 0:
            self._writer.sync()
            self._notices.clear_alarm(Code.RESULTS_NOT_WRITTEN, "The results reach a disk again.")

    def _write_oldest(self, writer: ResultsWriter) -> None:
        windows = [self._unwritten[at] for at in range(min(WINDOWS_AT_ONCE, len(self._unwritten)))]
        try:
            writer.add(windows)
        except DyadlinkError:
            raise
        except Exception:  # their values may be the cause
            for at, window in enumerate(windows):
                self._unwritten[at] = WindowScores.missing(window.end_s, len(window.scores.value))
            raise
        for _ in windows:
            self._unwritten.popleft()

    @contextlib.contextmanager
    def _using_writer(self) -> Iterator[None]:
        """Holds the lock, and turns an error of the last writes into a notice."""
        with self._lock:
            try:
                yield
            except DyadlinkError as error:
                self._fail(str(error))
            except Exception as error:  # the summary and the recording are yet to be completed
                self._notices.add(crash_notice(error, THREAD_NAME))

    def _fail(self, text: str) -> None:
        self._notices.fail(Code.RESULTS_NOT_WRITTEN, text, REMEDY, subject="tables")
