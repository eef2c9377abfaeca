"""Runs the live engine on a `ReplaySource`, as fast as it goes, and writes the results."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from dyadlink.analysis_online.plan import AnalysisPlan, make_plan
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Notices
from dyadlink.recording.disk.paths import claim_results
from dyadlink.replaying.source import ReplaySource, sorted_markers
from dyadlink.results.evaluation import Evaluation
from dyadlink.results.trf_files import TrfsByParticipant
from dyadlink.results.writer import ResultsWriter, write_markers

# The most problems that `summary.json` or a playback's page lists.
MAX_PROBLEMS = 50


class ReplayResult(NamedTuple):
    """`seconds` is how much was replayed: less than the source has, if it was stopped."""

    folder: Path
    seconds: float
    trfs: TrfsByParticipant


def replay(
    source: ReplaySource,
    output: Path,
    on_progress: Callable[[float], None],
    on_notice: Callable[[Notice], None],
    stop: threading.Event,
) -> ReplayResult:
    """Writes the results of `source` into a new folder in `output`, up to its end or to `stop`.

    `on_progress` gets the seconds done. A failure, such as a full disk, raises `DyadlinkError`.
    """
    analysis = source.analysis
    layout = source.layout
    plan = check_plan(source)
    notices = _ProblemCollector(source.notices, on_notice)
    notices.forward()
    folder = claim_results(output, "replay")
    seconds = 0.0
    markers = []
    with (
        threadpool_limits(1),
        ResultsWriter(folder, analysis, layout, plan, source.session_id) as writer,
        Evaluation(analysis, layout, source.notices, source.first_s, folder) as evaluation,
    ):
        for step in source.steps():
            if stop.is_set():
                break
            writer.add(evaluation.run(step.hops, step.markers))
            markers += step.markers
            seconds = step.seconds_read
            notices.forward()
            on_progress(seconds)

        trfs = evaluation.engine.trfs()
        means = {**evaluation.finish(), "means_from_s": source.first_s}
        write_markers(folder, sorted_markers(markers))
        notices.forward()
        writer.finish(source.name, seconds, trfs, means, {"problems": notices.problems})
    notices.forward()  # closing the files can fail too
    return ReplayResult(folder, seconds, trfs)


def check_plan(source: ReplaySource) -> AnalysisPlan:
    """Returns what the engine will compute, and adds any warnings about that to the notices.

    A source with no EEG or MEG is refused.
    """
    plan = make_plan(source.analysis, source.layout)
    if not plan.measures and not plan.heard:
        text = "There is nothing to compare, so there is no synchrony."
        remedy = (
            "Give two participants an amplifier, or one an amplifier and somebody a sound file."
        )
        if not plan.brains:
            raise DyadlinkError(f"{text} {remedy}")
        # One participant's data still show their markers, gaps and unusable channels.
        source.notices.warning(Code.NOTHING_TO_COMPARE, text, remedy)
    for note in plan.notes:
        source.notices.warning(Code.ANALYSIS_REMARK, note)
    return plan


class _ProblemCollector:
    """Forwards a replay's notices to its caller, and keeps the first `problems` for the summary."""

    def __init__(self, notices: Notices, on_notice: Callable[[Notice], None]) -> None:
        self._notices = notices
        self._on_notice = on_notice
        self.problems: list[str] = []

    def forward(self) -> None:
        """Raises on a failure: unlike a live session, a replay has nothing else to keep going."""
        if self._notices.failed:
            raise DyadlinkError(self._notices.active()[-1].message)
        for notice in self._notices.drain():
            self._on_notice(notice)
            if notice.is_problem and len(self.problems) < MAX_PROBLEMS:
                self.problems.append(notice.message)
