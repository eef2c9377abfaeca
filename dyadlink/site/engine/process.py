"""The engine in a process of its own, so that it can delay neither the audio nor the recording."""

import gc
import math
import os
import time
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

from dyadlink.analysis_online.summary.blocks import BlockTimeline
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.config import Analysis
from dyadlink.monitor.charts.extract import BlockCollector, ChartExtractor
from dyadlink.notices import Code, Notices
from dyadlink.results.evaluation import Evaluation, EvaluationListener
from dyadlink.results.publisher import Publisher
from dyadlink.runtime.supervisor import ALIVE, SupervisedProcess
from dyadlink.signals import SessionMarker
from dyadlink.site.engine.messages import (
    SENDER_ID,
    EngineConfig,
    EngineOutput,
    EngineSummary,
    Hop,
    MarkerBatch,
    MeansFolder,
)
from dyadlink.streaming.reliable import SequenceTracker

# How much data waits for an engine that does not read. Beyond that, the oldest is dropped.
BACKLOG_S = 60.0
# Of a backlog, only the newest hops that take this much processor time are run.
MAX_CATCH_UP_S = 1.0
# A pause this long in the daemon's messages means that the whole backlog has arrived.
END_OF_BACKLOG_S = 0.002
# An idle engine says this often that it has not hung.
ALIVE_EVERY_S = 1.0
# The engine yields to the daemon and the audio.
NICENESS = 5

# The processor time of a hop is an exponential moving average, with this weight on the newest.
HOP_COST_WEIGHT = 1 / 16
FIRST_HOP_COST_S = 0.001
# A coarse clock can measure a hop as 0.
MIN_HOP_COST_S = 1e-5


def supervised(analysis: Analysis, notices: Notices) -> SupervisedProcess:
    """Returns the engine's process, which starts when it is entered."""
    return SupervisedProcess(
        "engine",
        serve,
        (),
        notices,
        Code.ENGINE_DOWN,
        math.ceil(BACKLOG_S / analysis.hop_s),
        meanwhile="Recording and audio go on, with no live values.",
        remedy="`dyadlink replay` gives all results afterwards.",
    )


def serve(daemon: Connection, notices: Notices) -> None:
    """The main function of the engine's process. `messages.py` describes the conversation."""
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    daemon.send(ALIVE)  # the start waits for this
    config = _wait_for_message(daemon)
    if config is None:
        return
    with threadpool_limits(1):  # BLAS's threads spin, and would take the audio's core
        server = EngineServer(daemon, config, notices)
        gc.freeze()  # or a garbage collection that visits every module would delay a value
        server.run()


def _wait_for_message(daemon: Connection) -> Any:
    while not daemon.poll(ALIVE_EVERY_S):
        daemon.send(ALIVE)
    return daemon.recv()


class EngineServer:
    """Runs an `Evaluation` on what the daemon sends, publishes each window, and answers.

    When it has fallen behind, it skips the oldest hops in order to be current again. It belongs to
    the process's main thread.
    """

    def __init__(self, daemon: Connection, config: EngineConfig, notices: Notices) -> None:
        self._daemon = daemon
        self._evaluation = Evaluation(
            config.analysis, config.layout, notices, config.first_s, config.folder, config.timeline
        )
        self._publisher = Publisher(
            config.site,
            config.outputs,
            config.analysis,
            config.layout,
            self._evaluation.labels,
            self._evaluation.arrays,
            notices,
        )
        self._charts = ChartExtractor(self._evaluation)
        self._blocks = BlockCollector(self._evaluation)
        self._marker_sequence = SequenceTracker()
        self._next_marker = 0
        self._reported_revision = self._evaluation.timeline.revision
        self._hop_cost_s = FIRST_HOP_COST_S

    def run(self) -> None:
        """Returns when the daemon has sent None."""
        with self._publisher, self._evaluation:
            is_ending = False
            while not is_ending:
                messages = self._receive_backlog()
                is_ending = messages[-1] is None
                self._handle(messages)
            means = self._evaluation.finish([self._blocks])
        trfs = self._evaluation.engine.trfs()
        self._daemon.send(EngineSummary(trfs, means, self._blocks.drain()))

    def _receive_backlog(self) -> list[Any]:
        """Waits for a message, and returns it with all that are queued behind it."""
        messages = [_wait_for_message(self._daemon)]
        timeout_s = 0.0  # with no backlog, a value must not be delayed at all
        while messages[-1] is not None and self._daemon.poll(timeout_s):
            messages.append(self._daemon.recv())
            timeout_s = END_OF_BACKLOG_S
        return messages

    def _handle(self, messages: list[Any]) -> None:
        for message in messages:
            if isinstance(message, MeansFolder):
                self._evaluation.write_means_to(message.path)

        # The markers go first, since skipping can take the means past their times at once.
        batches = [message for message in messages if isinstance(message, MarkerBatch)]
        self._evaluation.run([], self._new_markers(batches))

        hops = [message for message in messages if isinstance(message, Hop)]
        n_affordable = max(1, int(MAX_CATCH_UP_S / self._hop_cost_s))
        windows = []
        n_skipped = 0
        for hop in hops[-n_affordable:]:
            self._publisher.update_session_start(hop.session_start_s)
            if n_passed_over := hop.number - self._evaluation.n_hops:
                windows += self._evaluation.skip(n_passed_over, [self._publisher, self._blocks])
                n_skipped += n_passed_over
            windows += self._run_hop(hop)
            if hop is not hops[-1]:
                self._daemon.send(ALIVE)

        timeline = self._timeline_if_changed()
        blocks = self._blocks.drain()
        self._daemon.send(EngineOutput(windows, blocks, n_skipped, self._next_marker, timeline))
        if any(hop.is_charted for hop in hops):
            self._daemon.send(self._charts.drain_frame())

    def _new_markers(self, batches: list[MarkerBatch]) -> list[SessionMarker]:
        """Returns the markers that have not come before, each once."""
        markers = []
        for batch in batches:
            new, self._next_marker = self._marker_sequence.accept(
                SENDER_ID, batch.first, batch.first, batch.markers
            )
            markers += new
        return markers

    def _run_hop(self, hop: Hop) -> list[WindowScores]:
        """Runs one hop, and updates the estimate of what a hop costs."""
        listeners: list[EvaluationListener] = [self._publisher, self._blocks]
        if hop.is_charted:
            listeners.append(self._charts)
        # Processor time, since being suspended or preempted says nothing about a hop's cost.
        began_s = time.thread_time()
        windows = self._evaluation.run([hop.data], listeners=listeners)
        cost_s = max(time.thread_time() - began_s, MIN_HOP_COST_S)
        self._hop_cost_s += HOP_COST_WEIGHT * (cost_s - self._hop_cost_s)
        return windows

    def _timeline_if_changed(self) -> BlockTimeline | None:
        timeline = self._evaluation.timeline
        if timeline.revision == self._reported_revision:
            return None
        self._reported_revision = timeline.revision
        return timeline
