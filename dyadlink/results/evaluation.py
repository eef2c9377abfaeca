"""Drives the engine, for a live site, a replay, a playback and the Python interface alike."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from dyadlink.analysis_online.engine import OnlineEngine
from dyadlink.analysis_online.speech.window_states import WindowStates
from dyadlink.analysis_online.summary.array_layout import ArrayLayout
from dyadlink.analysis_online.summary.blocks import BlockRules, BlockTimeline
from dyadlink.analysis_online.summary.means import MARKER_WAIT_S, Mean, SessionMeans
from dyadlink.analysis_online.summary.scores import ScoreLabels, WindowScores
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.results.identical_samples import IdenticalSamplesWatch
from dyadlink.results.means import MeanFiles, summarise
from dyadlink.results.tsv import explaining_write_errors
from dyadlink.signals import Floats, GridLayout, SessionMarker, Signal

# One hop of every signal on the grid, each as (channels, samples), with NaN for what is missing.
HopData = Mapping[Signal, Floats]


class EvaluationListener:
    """Is called by an `Evaluation` as it works. A subclass overrides what it needs."""

    def on_hop(self, end_s: float, hop: HopData) -> None:
        """Called with each hop, before the engine gets it."""

    def on_window(self, scores: WindowScores, window: EngineWindow) -> None:
        """Called with each window as soon as it is known, before the means and TRFs are updated."""

    def on_block(self, mean: Mean) -> None:
        """Called with the mean of each experimental block that is complete."""


class Evaluation:
    """The engine, with what follows from its windows: dialogue states, blocks and means.

    Call `run` as often as there are data, and `finish` at the end. Times count from the session's
    start, and the first hop begins at `first_s`. One thread at a time may use it.

    The means are written to `folder`, if there is one; leaving the `with` block closes their files.
    A file that cannot be written is reported in `notices`, and the rest goes on. `timeline` lets
    a restarted engine continue the blocks of the one before it.
    """

    def __init__(
        self,
        analysis: Analysis,
        layout: GridLayout,
        notices: Notices,
        first_s: float = 0.0,
        folder: Path | None = None,
        timeline: BlockTimeline | None = None,
    ) -> None:
        self.analysis = analysis
        self.layout = layout
        self.engine = OnlineEngine(analysis, layout, first_s)
        self.plan = self.engine.plan
        self.labels = ScoreLabels(analysis, layout, self.plan)
        self.arrays = ArrayLayout(analysis, layout, self.plan)
        self.timeline = timeline or BlockTimeline()
        self.means = SessionMeans(
            analysis, self.arrays, len(self.plan.measures), self.labels.states, self.timeline
        )
        self.n_hops = 0  # run or skipped
        self._first_s = first_s
        self._notices = notices
        self._rules = BlockRules(analysis.blocks)
        self._states = WindowStates(analysis, self.labels.speakers)
        self._identical = IdenticalSamplesWatch(layout, notices)
        self._files: MeanFiles | None = None
        if folder:
            self.write_means_to(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._files:
            with self._reporting_write_errors():
                self._files.close()

    @property
    def end_s(self) -> float:
        """The end of the last hop so far."""
        return self._first_s + self.n_hops * self.analysis.hop_s

    def write_means_to(self, folder: Path) -> None:
        """Writes every mean from here on to this folder."""
        files = self._files
        self._files = None  # unless they can be opened
        with self._reporting_write_errors(), explaining_write_errors(folder):
            if files:
                files.continue_in(folder)
            self._files = files or MeanFiles(folder, self.plan, self.arrays)

    def run(
        self,
        hops: Iterable[HopData],
        markers: Iterable[SessionMarker] = (),
        listeners: Sequence[EvaluationListener] = (),
    ) -> list[WindowScores]:
        """Takes the markers that have arrived, then the next hops. Returns their windows' scores.

        A marker may come early, or up to `MARKER_WAIT_S` after the hop of its time.
        """
        for marker in markers:
            if boundary := self._rules.boundary(marker.time_s, marker.text):
                self.timeline.add(boundary)
        scores = []
        for hop in hops:
            self.n_hops += 1
            self._identical.add(hop)
            for listener in listeners:
                listener.on_hop(self.end_s, hop)
            for window in self.engine.windows(hop):
                scores.append(self._handle_window(window, listeners))
        self._warn_of_late_markers()
        return scores

    def skip(self, n_hops: int, listeners: Sequence[EvaluationListener] = ()) -> list[WindowScores]:
        """As `run`, for hops that there is no time for. They count as missing data."""
        self.n_hops += n_hops
        return [self._handle_window(window, listeners) for window in self.engine.skip(n_hops)]

    def finish(self, listeners: Sequence[EvaluationListener] = ()) -> dict[str, object]:
        """Completes the last blocks and the means. Returns their part of `summary.json`."""
        self._warn_of_late_markers()
        synchrony = {}
        for mean in self.means.finish(self.end_s):
            self._handle_mean(mean, listeners)
            if mean.over == "session":
                synchrony = summarise(mean, self.plan, self.arrays)
        return {"synchrony": synchrony, "blocks": self.timeline.n_blocks}

    def _handle_window(
        self, window: EngineWindow, listeners: Sequence[EvaluationListener]
    ) -> WindowScores:
        state = self._states.push(window.speech.speaking)
        scores = WindowScores.of(window, state)
        for listener in listeners:
            listener.on_window(scores, window)
        for mean in self.means.add(window, state):
            self._handle_mean(mean, listeners)
        return scores

    def _handle_mean(self, mean: Mean, listeners: Sequence[EvaluationListener]) -> None:
        if mean.block:
            for listener in listeners:
                listener.on_block(mean)
        if self._files:
            with self._reporting_write_errors():
                self._files.add(mean)

    def _warn_of_late_markers(self) -> None:
        if self.timeline.n_late:
            self._notices.warning(
                Code.BLOCK_MARKER_LATE,
                f"A block's marker arrived more than {MARKER_WAIT_S:g} s after its time, so this "
                "site's means for that block are wrong.",
                "`dyadlink replay` gives the right ones afterwards.",
            )

    @contextlib.contextmanager
    def _reporting_write_errors(self) -> Iterator[None]:
        """Turns an error into a notice, since a full disk must not end the conversation."""
        try:
            yield
        except DyadlinkError as error:
            self._notices.fail(Code.RESULTS_NOT_WRITTEN, str(error), subject="means")
