"""Computes from the recordings the results that a crash took."""

import contextlib
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.export.progress import Progress
from dyadlink.replaying.run import replay
from dyadlink.replaying.sources import from_recordings
from dyadlink.report.inputs import ReportInputs
from dyadlink.results.reader import StoredResults


@contextlib.contextmanager
def with_replayed_results(
    inputs: ReportInputs, wanted: bool | None, progress: Progress
) -> Iterator[ReportInputs]:
    """With a replay's results first. By default only if no results are of the whole session."""
    if wanted and not inputs.runs:
        raise DyadlinkError("These are results alone, and --replay needs the recordings. Add them.")
    summaries = [one.summary for one in inputs.results if one.summary]
    is_needed = bool(inputs.runs) and not any(map(inputs.is_covered_by, summaries))
    if not (is_needed if wanted is None else wanted):
        yield inputs
        return
    with tempfile.TemporaryDirectory(prefix="dyadlink-") as scratch:
        try:
            source = from_recordings([run.recording for run in inputs.runs], None)
            folder, *_ = replay(
                source,
                Path(scratch),
                lambda done_s: progress(
                    "Replaying (--no-replay skips it)", done_s / source.seconds
                ),
                lambda _: None,  # the page says the same in its own sections
                threading.Event(),
            )
        except DyadlinkError as error:  # what was recorded can be judged all the same
            completed = ReportInputs(inputs.runs, inputs.results, f"The replay failed. {error}")
        else:
            results = StoredResults(folder, "a replay made for this page")
            completed = ReportInputs(inputs.runs, [results, *inputs.results])
        yield completed
