"""The daemon's side of the engine: aligned hops and markers go in, and results go to disk."""

import contextlib
import dataclasses
import math
from collections import deque
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Self

import msgspec

from dyadlink.analysis_online.aligner import Aligner
from dyadlink.analysis_online.plan import make_plan
from dyadlink.analysis_online.summary.blocks import MAX_PENDING_BOUNDARIES, BlockRules
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.config import Session
from dyadlink.monitor.charts.messages import BlockScores
from dyadlink.monitor.status import LatestScores
from dyadlink.notices import Code, Notices
from dyadlink.results.live_writer import LiveTables
from dyadlink.results.publisher import STALE_S
from dyadlink.results.writer import ResultsWriter
from dyadlink.runtime.supervisor import RESTARTED, SupervisedProcess
from dyadlink.runtime.threads import drain
from dyadlink.signals import GRID_SFREQ, GridBlock, GridLayout, SessionMarker, Signal
from dyadlink.site.engine.messages import (
    SENDER_ID,
    EngineConfig,
    EngineOutput,
    EngineSummary,
    Hop,
    MarkerBatch,
    MeansFolder,
)
from dyadlink.site.engine.progress import EngineProgress
from dyadlink.streaming.reliable import SendQueue
from dyadlink.sync.session_clock import RunInterval, SessionClock

# Two minutes of windows, with the default hop, in case nobody collects them.
MAX_CHART_UPDATES = 1000


class EngineClient:
    """Feeds the engine's process from the grid, and writes its windows to `folder`.

    The tables get a row for every window, also while the engine is down: such a row has no values.
    A restarted engine continues the blocks, but begins its means and TRFs anew.

    The daemon's main thread calls every method. Times in arguments are in session time.
    """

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
        session_id: str,
    ) -> None:
        analysis = session.analysis
        self._session_name = session.session.name
        self._analysis = analysis
        self._span = span
        self._engine = engine
        self.folder = folder
        self._clock = clock
        self._notices = notices
        self.plan = make_plan(analysis, layout)
        for note in self.plan.notes:
            notices.warning(Code.ANALYSIS_REMARK, note)

        # What goes to the engine.
        first_s = span.joined_s - span.start_s
        outputs = session.sites[site].results
        self._config = EngineConfig(site, outputs, analysis, layout, first_s, folder)
        self._aligner = Aligner(layout, round(span.joined_s * GRID_SFREQ), analysis.hop)
        self._block_rules = BlockRules(analysis.blocks)
        self._markers: SendQueue[SessionMarker] = SendQueue(SENDER_ID)
        self._progress = EngineProgress(analysis, first_s)
        self._is_charted = False

        # What comes back.
        self._session_id = session_id
        self._tables = self._new_tables()
        self._latest: WindowScores | None = None
        self._chart_updates: deque[WindowScores | BlockScores | bytes] = deque(
            maxlen=MAX_CHART_UPDATES
        )
        self._summary = EngineSummary(trfs={}, means={}, blocks=[])  # stays so if the engine dies
        self._skipped_s = 0.0
        self._n_restarts = 0

        self._stack = contextlib.ExitStack()
        engine.send(self._config)

    def __enter__(self) -> Self:
        self._stack.enter_context(self._tables)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def add_blocks(self, blocks: list[GridBlock]) -> None:
        """Takes grid data of any site, in any order."""
        for block in blocks:
            self._aligner.add(block)

    def add_markers(self, markers: list[SessionMarker]) -> None:
        """Takes markers of any site, and sends the engine those that concern blocks."""
        of_blocks = [one for one in markers if self._block_rules.boundary(one.time_s, one.text)]
        # Only an engine that has stopped permanently leaves this many unacknowledged.
        if not of_blocks or len(self._markers) >= MAX_PENDING_BOUNDARIES:
            return
        for marker in of_blocks:
            since_start_s = marker.time_s - self._span.start_s
            self._markers.add(msgspec.structs.replace(marker, time_s=since_start_s))
        self._send_markers()

    def continue_in(self, folder: Path) -> None:
        """Writes to another folder from here on, beginning with the windows that wait."""
        means_folder = folder / self._config.folder.relative_to(self.folder)
        self._config = dataclasses.replace(self._config, folder=means_folder)
        self._engine.send(MeansFolder(means_folder))
        self.folder = folder
        waiting = self._tables.hand_over()
        self._tables = self._stack.enter_context(self._new_tables())
        self._tables.add(waiting)

    def set_charted(self, is_charted: bool) -> None:
        """Says whether a page is open, for which the engine then extracts the charts' data."""
        self._is_charted = is_charted

    def drain_chart_updates(self) -> list[WindowScores | BlockScores | bytes]:
        """Removes and returns the new windows, completed blocks and pickled frames, in order."""
        return drain(self._chart_updates)

    def late_signals(self, now_s: float) -> list[Signal]:
        """Returns the signals that are so late that the others no longer wait for them."""
        return self._aligner.late(now_s)

    def latest(self, now_s: float) -> LatestScores | None:
        """Returns the last window, with no values if it is stale."""
        if self._latest is None:
            return None
        age_s = now_s - self._span.start_s - self._latest.end_s
        if age_s > STALE_S:
            return LatestScores(age_s, is_stale=True)
        return LatestScores.from_window(self._latest, self.plan.measures, age_s)

    def is_complete(self, stop_s: float) -> bool:
        """Returns whether every whole hop before `stop_s` has been sent."""
        return self._aligner.index + self._analysis.hop > stop_s * GRID_SFREQ

    def step(self, now_s: float, stop_s: float) -> None:
        """Sends the hops that are due, and handles the engine's answers. It never waits."""
        self._send_hops(min(self._aligner.due(now_s), stop_s * GRID_SFREQ))
        # Read first: an engine that was down before `receive` has nothing more to say after it.
        was_down = self._engine.is_down
        for message in self._engine.receive():
            if message is RESTARTED:
                self._handle_restart()
            else:
                self._handle(message)
        if was_down:
            self._write_missing(self._progress.outstanding_ends_s())
        self._check_lag()

    def finish(self, stop_s: float, health: Mapping[str, object]) -> None:
        """Sends the last hops, waits for the engine to end, and writes the summary and the TRFs.

        `health` is the rest of the site's part of `summary.json`.
        """
        self._send_hops(stop_s * GRID_SFREQ)
        self._send_markers()
        for message in self._engine.finish():
            if message is not RESTARTED:
                self._handle(message)
        self._write_missing(self._progress.outstanding_ends_s())

        write_summary = partial(
            ResultsWriter.finish,
            session_name=self._session_name,
            seconds=stop_s - self._span.joined_s,
            trfs=self._summary.trfs,
            means={**self._summary.means, "means_from_s": self._config.first_s},
            health={"skipped_s": self._skipped_s, **health, "engine_restarts": self._n_restarts},
        )
        self._tables.finish(write_summary)

    def _new_tables(self) -> LiveTables:
        config = self._config
        described = (config.analysis, config.layout, self.plan, self._session_id, config.site)
        open_writer = partial(ResultsWriter, self.folder, *described)
        return LiveTables(open_writer, self.folder, self._notices)

    def _send_hops(self, stop_index: float) -> None:
        """Sends each whole hop before that index on the grid."""
        for data in self._aligner.drain(math.floor(stop_index)):
            end_s = self._aligner.index / GRID_SFREQ
            session_start_s = self._clock.to_local(end_s) - (end_s - self._span.start_s)
            number = self._progress.count_hop()
            self._engine.send(Hop(number, data, session_start_s, self._is_charted))
        # A restarted engine gives no window until its first one is full.
        self._write_missing(self._progress.warm_up_ends_s())

    def _send_markers(self) -> None:
        """Sends all that are unacknowledged, so that the newest batch makes up for lost ones."""
        self._markers.go_back()
        markers = [self._markers.send_next() for _ in range(len(self._markers))]
        if markers:
            self._engine.send(MarkerBatch(self._markers.first_retained, markers))

    def _handle(self, message: EngineOutput | EngineSummary | bytes) -> None:
        if isinstance(message, EngineOutput):
            self._handle_output(message)
        elif isinstance(message, EngineSummary):
            self._summary = message
            self._chart_updates += message.blocks
        else:
            self._chart_updates.append(message)

    def _handle_output(self, output: EngineOutput) -> None:
        self._markers.acknowledge(SENDER_ID, output.next_marker)
        if output.timeline:
            self._config = dataclasses.replace(self._config, timeline=output.timeline)
        if output.n_skipped_hops:
            self._skipped_s += output.n_skipped_hops * self._analysis.hop_s
            self._send_markers()  # the backlog may have dropped a batch
            self._notices.warning(
                Code.ENGINE_SKIPPED,
                "The engine skipped some data to stay current, and their values are n/a.",
                "`dyadlink replay` gives them afterwards.",
            )
        self._chart_updates += output.windows
        self._chart_updates += output.blocks
        self._write(output.windows)

    def _handle_restart(self) -> None:
        """Sets up a new engine. Its means lack what came before, so they get their own folder."""
        self._write_missing(self._progress.outstanding_ends_s())
        self._n_restarts += 1
        first_s = self._progress.restart()
        folder = self.folder / f"after-restart-{self._n_restarts}"
        self._config = dataclasses.replace(self._config, first_s=first_s, folder=folder)
        self._engine.send(self._config)
        self._send_markers()
        self._notices.warning(
            Code.MEANS_RESTARTED,
            f"The means and TRFs begin anew at {first_s:.0f} s, and the means go to {folder}.",
            "`dyadlink replay` gives those of the whole session.",
        )

    def _check_lag(self) -> None:
        is_restarting = self._n_restarts > 0 and not self._engine.is_up
        if self._engine.is_down or is_restarting:
            self._notices.clear_alarm(Code.ENGINE_BEHIND)  # the supervisor's alarm says more
        elif self._progress.lag_s <= STALE_S or not self.plan.measures:
            self._notices.clear_alarm(Code.ENGINE_BEHIND, "The engine is current again.")
        else:
            self._notices.raise_alarm(
                Code.ENGINE_BEHIND,
                "The engine has fallen behind, so there are no live values; recording goes on.",
                "Close other programs, and use `dyadlink replay` afterwards.",
            )

    def _write_missing(self, ends_s: list[float]) -> None:
        n_measures = len(self.plan.measures)
        self._write([WindowScores.missing(end_s, n_measures) for end_s in ends_s])

    def _write(self, windows: list[WindowScores]) -> None:
        if windows:
            self._progress.count_windows(len(windows))
            self._latest = windows[-1]
            self._tables.add(windows)
