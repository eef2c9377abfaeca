"""Recomputes, from the recordings, the results that are missing from a report's input."""

import contextlib
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.export.progress import Progress
from dyadlink.replaying.recordings import from_recordings
from dyadlink.replaying.run import replay
from dyadlink.report.inputs import ReportInputs
from dyadlink.results.reader import StoredResults


@contextlib.contextmanager
def with_replayed_results(
    inputs: ReportInputs, wanted: bool | None, progress: Progress
) -> Iterator[ReportInputs]:
    """Yields `inputs` with a replay's results put first. They last as long as the `with` block.

    If `wanted` is None, it replays only if no results cover the whole session, as after a crash.
    """
    if wanted and not inputs.runs:
        raise DyadlinkError("These are results alone, and --replay needs the recordings. Add them.")
    if wanted is None:
        wanted = _lacks_results(inputs)
    if not wanted:
        yield inputs
        return
    with tempfile.TemporaryDirectory(prefix="dyadlink-") as scratch:
        yield _replayed(inputs, Path(scratch), progress)


def _lacks_results(inputs: ReportInputs) -> bool:
    """Returns whether there are recordings, and no results that cover them."""
    summaries = [results.summary for results in inputs.results if results.summary]
    is_covered = any(inputs.is_covered_by(summary) for summary in summaries)
    return bool(inputs.runs) and not is_covered


def _replayed(inputs: ReportInputs, scratch: Path, progress: Progress) -> ReportInputs:
    try:
        source = from_recordings([run.recording for run in inputs.runs], None)

        def show_progress(done_s: float) -> None:
            progress("Replaying (--no-replay skips it)", done_s / source.seconds)

        # The notices are dropped, since the page says the same in its own sections.
        result = replay(source, scratch, show_progress, lambda _: None, threading.Event())
    except DyadlinkError as error:  # the page can still describe what was recorded
        return ReportInputs(inputs.runs, inputs.results, f"The replay failed. {error}")
    results = StoredResults(result.folder, "a replay made for this page")
    return ReportInputs(inputs.runs, [results, *inputs.results])
