"""Writes a live session's results in a thread, so that no disk can stop the site's turns."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.recording.disk.timeout import DiskTimeout
from dyadlink.results.writer import ResultsWriter
from dyadlink.runtime.threads import Worker, drain

WRITE_EVERY_S = 0.1
WRITES_PER_SYNC = 5
# Ten minutes of the usual hops.
MAX_UNWRITTEN = 5000
# Less than for the recording, from which the results can be made again.
HUNG_S = 20.0
REMEDY = "`dyadlink replay` gives the results afterwards."


class LiveTables:
    def __init__(self, make: Callable[[], ResultsWriter], folder: Path, notices: Notices) -> None:
        self._make = make
        self._notices = notices
        self._patience = DiskTimeout(folder, HUNG_S, notices)
        self._results: ResultsWriter | None = None
        self._unwritten: deque[WindowScores] = deque()
        self._writing = threading.Lock()
        self._writes = 0
        self._is_closed = False
        self._writer = Worker("results writer", self._write, notices, WRITE_EVERY_S)

    def __enter__(self) -> Self:
        self._writer.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.stop()
        self._await(ResultsWriter.close, is_last=True)

    def add(self, readouts: list[WindowScores]) -> None:
        if len(self._unwritten) < MAX_UNWRITTEN:
            self._unwritten += readouts
        else:
            self._fail("The disk is too slow, so the tables of results lack some windows.")

    def finish(self, last: Callable[[ResultsWriter], None]) -> None:
        """Writes what waits, and then `last`."""
        self._await(last, is_last=False)

    def _await(self, action: Callable[[ResultsWriter], None], is_last: bool) -> None:
        def job() -> None:
            self._write()
            with self._disk():
                self._is_closed = is_last
                if self._results:
                    action(self._results)

        if not self._patience.finishes(job):
            self._fail("The disk does not answer, so the results are incomplete.")

    def _write(self) -> None:
        with self._disk():
            if self._is_closed:
                return
            self._results = self._results or self._make()
            self._results.add(drain(self._unwritten))
            self._writes += 1
            if self._writes % WRITES_PER_SYNC == 0:
                self._results.sync()

    @contextlib.contextmanager
    def _disk(self) -> Iterator[None]:
        with self._writing:
            try:
                yield
            except DyadlinkError as error:
                self._fail(str(error))

    def _fail(self, text: str) -> None:
        self._notices.fail(Code.RESULTS_NOT_WRITTEN, text, REMEDY, subject="tables")
