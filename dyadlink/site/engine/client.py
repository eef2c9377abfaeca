"""The daemon's side of the engine: aligned hops and markers go in, and results go to disk."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Self

from dyadlink.analysis_online.aligner import Aligner
from dyadlink.analysis_online.plan import make_plan
from dyadlink.analysis_online.summary.blocks import (
    MAX_PENDING_BOUNDARIES,
    BlockBoundary,
    BlockRules,
)
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Session
from dyadlink.monitor.charts.messages import BlockScores
from dyadlink.monitor.status import Latest
from dyadlink.notices import Code, Notices
from dyadlink.results.live_writer import LiveTables
from dyadlink.results.publisher import STALE_S
from dyadlink.results.writer import ResultsWriter
from dyadlink.runtime.supervisor import RESTARTED, SupervisedProcess
from dyadlink.runtime.threads import drain
from dyadlink.signals import GRID_SFREQ, GridBlock, GridLayout, SessionMarker, Signal
from dyadlink.site.engine.process import BlockBoundaries, EngineConfig, EngineOutput, Hop
from dyadlink.sync.session_clock import RunInterval, SessionClock

MAX_UNCHARTED = 1000


class EngineClient:
    def __init__(
        self,
        session: Session,
        site: str,
        layout: GridLayout,
        span: RunInterval,
        engine: SupervisedProcess,
        folder: Path,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._session = session
        self._span = span
        self._engine = engine
        self._clock = clock
        self._notices = notices
        self._settings = settings = session.analysis
        self.plan = make_plan(settings, layout)
        for note in self.plan.notes:
            notices.warning(Code.ANALYSIS_REMARK, note)
        self._aligner = Aligner(layout, round(span.joined_s * GRID_SFREQ), settings.hop)
        self._folder = folder
        self._tables = LiveTables(
            lambda: ResultsWriter(folder, settings, layout, self.plan), folder, notices
        )
        self._rules = BlockRules(settings.blocks)
        self._edges: list[BlockBoundary] = []
        self._edges_taken = 0
        self._hops_sent = 0
        self._hops_skipped = 0
        self._hops_answered = settings.window_hops - 1
        self._latest: WindowScores | None = None
        self._last = EngineOutput([])
        self._is_charted = False
        self._chart_updates: deque[WindowScores | BlockScores | bytes] = deque(maxlen=MAX_UNCHARTED)
        self._offset_s = span.joined_s - span.start_s
        outputs = session.sites[site].results
        self._setup = EngineConfig(site, outputs, settings, layout, self._offset_s, folder)
        # An engine counts hops from its own first.
        self._first_hop = 0
        self._restarts = 0
        engine.send(self._setup)

    def __enter__(self) -> Self:
        self._tables.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._tables.__exit__()

    def add_blocks(self, blocks: list[GridBlock]) -> None:
        for block in blocks:
            self._aligner.add(block)

    def add_markers(self, markers: list[SessionMarker]) -> None:
        edges = [self._rules.boundary(m.time_s - self._span.start_s, m.text) for m in markers]
        # Only an engine that has stopped for good leaves this many unconfirmed.
        if any(edges) and len(self._edges) < MAX_PENDING_BOUNDARIES:
            self._edges += filter(None, edges)
            self._send_edges()

    def late_signals(self, now_s: float) -> list[Signal]:
        return self._aligner.late(now_s)

    def latest(self, now_s: float) -> Latest | None:
        """The last window, with no values if it is stale."""
        if (readout := self._latest) is None:
            return None
        age_s = now_s - self._span.start_s - readout.end_s
        if age_s > STALE_S:
            return Latest(age_s, is_stale=True)
        return Latest.of(readout, self.plan.measures, age_s)

    def set_charted(self, is_charted: bool) -> None:
        """Says whether a page is open, for which the engine then extracts the charts' data."""
        self._is_charted = is_charted

    def drain_chart_updates(self) -> list[WindowScores | BlockScores | bytes]:
        """Removes and returns the new windows, ended blocks and pickled frames, in order."""
        return drain(self._chart_updates)

    def is_complete(self, stop_s: float) -> bool:
        return self._aligner.index + self._settings.hop > stop_s * GRID_SFREQ

    def step(self, now_s: float, stop_s: float) -> None:
        self._feed(min(self._aligner.due(now_s), stop_s * GRID_SFREQ))
        # A new engine has no value until its first window is full.
        self._write_missing(self._first_hop + self._settings.window_hops - 1)
        has_said_all = self._engine.is_down
        for answer in self._engine.receive():
            self._begin_anew() if answer is RESTARTED else self._take(answer)
        if has_said_all:
            self._write_missing(self._hops_sent)
        behind_s = (self._hops_sent - self._hops_answered) * self._settings.hop_s
        if self._engine.is_down or (self._restarts and not self._engine.is_up):
            self._notices.clear_alarm(Code.ENGINE_BEHIND)
        elif behind_s <= STALE_S or not self.plan.measures:
            self._notices.clear_alarm(Code.ENGINE_BEHIND, "The engine is current again.")
        else:
            self._notices.raise_alarm(
                Code.ENGINE_BEHIND,
                "The engine has fallen behind, so there are no live values; recording goes on.",
                "Close other programs, and use `dyadlink replay` afterwards.",
            )

    def finish(self, stop_s: float, health: Mapping[str, object]) -> None:
        self._feed(stop_s * GRID_SFREQ)
        self._send_edges()
        self._write_missing(self._first_hop + self._settings.window_hops - 1)
        for answer in self._engine.finish():
            if answer is not RESTARTED:
                self._take(answer)
        self._write_missing(self._hops_sent)
        name = self._session.session.name
        seconds = stop_s - self._span.joined_s
        health = {"skipped_s": self._hops_skipped * self._settings.hop_s, **health}
        health["engine_restarts"] = self._restarts
        means = {**self._last.means, "means_from_s": self._setup.first_s}
        trfs = self._last.trfs
        self._tables.finish(lambda results: results.finish(name, seconds, trfs, means, health))

    def _begin_anew(self) -> None:
        """The sums have died with the old engine, so the new one's means get a folder to say so."""
        self._write_missing(self._hops_sent)
        self._first_hop, self._restarts = self._hops_sent, self._restarts + 1
        first_s = self._offset_s + self._first_hop * self._settings.hop_s
        folder = self._folder / f"after-restart-{self._restarts}"
        self._setup = replace(self._setup, first_s=first_s, folder=folder)
        self._engine.send(self._setup)
        self._send_edges()
        self._notices.warning(
            Code.MEANS_RESTARTED,
            f"The means and TRFs begin anew at {first_s:.0f} s, and the means go to {folder}.",
            "`dyadlink replay` gives those of the whole session.",
        )

    def _write_missing(self, until_hop: int) -> None:
        unanswered = range(self._hops_answered + 1, min(until_hop, self._hops_sent) + 1)
        ends_s = (self._offset_s + hops * self._settings.hop_s for hops in unanswered)
        self._write(
            [WindowScores.of(EngineWindow.missing(s, len(self.plan.measures))) for s in ends_s]
        )

    def _feed(self, stop: float) -> None:
        for hop in self._aligner.drain(math.floor(stop)):
            end_s = self._aligner.index / GRID_SFREQ
            start_s = self._clock.to_local(end_s) - (end_s - self._span.start_s)
            self._engine.send(
                Hop(self._hops_sent - self._first_hop, hop, start_s, self._is_charted)
            )
            self._hops_sent += 1

    def _send_edges(self) -> None:
        if self._edges:
            self._engine.send(BlockBoundaries(self._edges_taken, list(self._edges)))

    def _take(self, answer: EngineOutput | bytes) -> None:
        if isinstance(answer, bytes):
            self._chart_updates.append(answer)
            return
        if answer.edges_taken > self._edges_taken:
            del self._edges[: answer.edges_taken - self._edges_taken]
            self._edges_taken = answer.edges_taken
        if answer.timeline:
            self._setup = replace(self._setup, timeline=answer.timeline)
        if answer.skipped_hops:
            self._hops_skipped += answer.skipped_hops
            self._send_edges()
            self._notices.warning(
                Code.ENGINE_SKIPPED,
                "The engine skipped some data to stay current, and their values are n/a.",
                "`dyadlink replay` gives them afterwards.",
            )
        self._last = answer
        self._chart_updates += [*answer.readouts, *answer.blocks]
        self._write(answer.readouts)

    def _write(self, readouts: list[WindowScores]) -> None:
        if readouts:
            self._hops_answered += len(readouts)
            self._latest = readouts[-1]
            self._tables.add(readouts)
