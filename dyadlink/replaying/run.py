"""The same engine on files, as fast as it goes."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from threadpoolctl import threadpool_limits

from dyadlink.analysis_online.aligner import Aligner
from dyadlink.analysis_online.engine import OnlineEngine
from dyadlink.analysis_online.summary.blocks import BlockBoundary, BlockRules
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.recording.disk.paths import claim_results
from dyadlink.replaying.sources import STEP_S, ReplaySource, in_order
from dyadlink.results.evaluation import Evaluation
from dyadlink.results.trf_files import TrfsByParticipant
from dyadlink.results.writer import ResultsWriter, write_markers
from dyadlink.signals import GRID_SFREQ, Floats, SessionMarker, Signal

MAX_PROBLEMS = 50


def replay(
    source: ReplaySource,
    output: Path,
    progress: Callable[[float], None],
    tell: Callable[[str], None],
    stop: threading.Event,
) -> tuple[Path, float, TrfsByParticipant]:
    """Writes the results. Gives their folder, the seconds done, and the TRFs."""
    analysis = source.analysis
    layout = source.layout
    notices = source.notices
    engine = make_engine(source)
    told = list[str]()

    def pass_on() -> None:
        if notices.failed:
            raise DyadlinkError(notices.active()[-1].message)
        for notice in notices.drain():
            tell(notice.message)
            if notice.is_problem and len(told) < MAX_PROBLEMS:
                told.append(notice.message)

    pass_on()
    feed = ReplayFeed(source)
    folder = claim_results(output, "replay")
    with (
        threadpool_limits(1),
        ResultsWriter(folder, analysis, layout, engine.plan, source.session_id) as results,
        Evaluation(engine, analysis, layout, folder, notices) as evaluation,
    ):
        while feed.done < source.stop and not stop.is_set():
            feed.advance(evaluation.timeline.add)
            hops = feed.aligner.drain(feed.done)
            results.add(evaluation.take(window for hop in hops for window in engine.windows(hop)))
            pass_on()
            progress(feed.seconds)
        end_s = source.offset_s + (feed.aligner.index - source.start) / GRID_SFREQ
        trfs = engine.trfs()
        means = evaluation.finish(end_s)
        means["means_from_s"] = source.offset_s
        write_markers(folder, in_order(feed.markers))
        pass_on()
        results.finish(source.name, feed.seconds, trfs, means, {"problems": told})
    pass_on()
    return folder, feed.seconds, trfs


def make_engine(source: ReplaySource) -> OnlineEngine:
    engine = OnlineEngine(source.analysis, source.layout, source.offset_s)
    if not engine.plan.measures and not engine.plan.heard:
        text = "There is nothing to compare, so there is no synchrony."
        remedy = (
            "Give two participants an amplifier, or one an amplifier and somebody a sound file."
        )
        if not engine.plan.brains:
            raise DyadlinkError(f"{text} {remedy}")
        # Alone, a recording still shows its markers, gaps and unusable channels.
        source.notices.warning(Code.NOTHING_TO_COMPARE, text, remedy)
    for note in engine.plan.notes:
        source.notices.warning(Code.ANALYSIS_REMARK, note)
    return engine


class ReplayFeed:
    """Reads all of a source's streams abreast, up to `done`."""

    def __init__(self, source: ReplaySource) -> None:
        self._source = source
        self._rules = BlockRules(source.analysis.blocks)
        self.aligner = Aligner(source.layout, source.start, source.analysis.hop)
        self.done = source.start
        self.markers: list[SessionMarker] = []
        self._coming = deque(source.markers)
        self._heads = [next(stream, None) for stream in source.streams]

    @property
    def seconds(self) -> float:
        return (self.done - self._source.start) / GRID_SFREQ

    def hops(self) -> Iterator[dict[Signal, Floats]]:
        """All that is left, a hop at a time."""
        while self.done < self._source.stop:
            self.advance(lambda _: None)
            yield from self.aligner.drain(self.done)

    def advance(self, on_edge: Callable[[BlockBoundary], None]) -> list[SessionMarker]:
        """Gives the aligner another step of data. Gives the markers that came with it."""
        self.done = min(self._source.stop, self.done + round(STEP_S * GRID_SFREQ))
        before = len(self.markers)
        for at, stream in enumerate(self._source.streams):
            head = self._heads[at]
            while isinstance(head, SessionMarker) or (head is not None and head.index < self.done):
                self.markers.append(head) if isinstance(head, SessionMarker) else self.aligner.add(
                    head
                )
                head = next(stream, None)
            self._heads[at] = head
        while self._coming and self._coming[0].time_s <= self._source.offset_s + self.seconds:
            self.markers.append(self._coming.popleft())
        for marker in self.markers[before:]:
            if edge := self._rules.boundary(marker.time_s, marker.text):
                on_edge(edge)
        return self.markers[before:]
