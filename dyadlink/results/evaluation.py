"""The engine with what follows from each window: its state, and the means. Live or in a replay."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Self

from dyadlink.analysis_online.engine import OnlineEngine
from dyadlink.analysis_online.speech.window_states import WindowStates
from dyadlink.analysis_online.summary.array_layout import ArrayLayout
from dyadlink.analysis_online.summary.blocks import BlockTimeline
from dyadlink.analysis_online.summary.means import MARKER_WAIT_S, Mean, SessionMeans
from dyadlink.analysis_online.summary.scores import ScoreLabels, WindowScores
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.results.means import MeanFiles, summarise
from dyadlink.signals import GridLayout


class Evaluation:
    """Files that cannot be written are reported in `notices`, and the rest goes on.

    With no `folder`, nothing is written.
    """

    def __init__(
        self,
        engine: OnlineEngine,
        analysis: Analysis,
        layout: GridLayout,
        folder: Path | None,
        notices: Notices,
        timeline: BlockTimeline | None = None,
    ) -> None:
        self._plan = engine.plan
        self._folder = folder
        self._notices = notices
        self.legend = ScoreLabels(analysis, layout, engine.plan)
        self.details = ArrayLayout(analysis, layout, engine.plan)
        self._states = WindowStates(analysis, self.legend.speakers)
        self.timeline = timeline or BlockTimeline()
        self.means = SessionMeans(
            analysis, self.details, len(self._plan.measures), self.legend.states, self.timeline
        )
        self._files: MeanFiles | None = None
        self.on_block: Callable[[Mean], None] = lambda _: None

    def __enter__(self) -> Self:
        if self._folder:
            with reported(self._notices):
                self._files = MeanFiles(self._folder, self._plan, self.details)
        return self

    def __exit__(self, *_: object) -> None:
        if self._files:
            with reported(self._notices):
                self._files.__exit__()

    def take(
        self,
        windows: Iterable[EngineWindow],
        publish: Callable[[WindowScores, EngineWindow], None] | None = None,
    ) -> list[WindowScores]:
        """Takes every window in turn. Each is published before anything else is done with it."""
        readouts = []
        for window in windows:
            readout = WindowScores.of(window, self._states.push(window.speech.speaking))
            if publish:
                publish(readout, window)
            for mean in self.means.add(window, readout.state):
                self._write(mean)
            readouts.append(readout)
        self._watch_markers()
        return readouts

    def finish(self, end_s: float) -> dict[str, object]:
        """Writes the last means, and gives their part of `summary.json`."""
        self._watch_markers()
        for mean in self.means.finish(end_s):
            self._write(mean)
        synchrony = summarise(mean, self._plan, self.details)
        return {"synchrony": synchrony, "blocks": self.timeline.n_blocks}

    def _write(self, mean: Mean) -> None:
        if mean.block:
            self.on_block(mean)
        if self._files:
            with reported(self._notices):
                self._files.add(mean)

    def _watch_markers(self) -> None:
        if self.timeline.n_late:
            self._notices.warning(
                Code.BLOCK_MARKER_LATE,
                f"A block's marker came over {MARKER_WAIT_S:g} s from its time, so this site's "
                "means for that block are off.",
                "`dyadlink replay` gives the right ones afterwards.",
            )


@contextlib.contextmanager
def reported(notices: Notices) -> Iterator[None]:
    """A full disk must not end the conversation."""
    try:
        yield
    except DyadlinkError as error:
        notices.fail(Code.RESULTS_NOT_WRITTEN, str(error), subject="means")
