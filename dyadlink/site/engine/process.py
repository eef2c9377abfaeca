"""The engine in a process of its own, so that it can hold up neither audio nor recording."""

import gc
import math
import os
import time
from collections import deque
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dyadlink.analysis_online.engine import OnlineEngine
from dyadlink.analysis_online.summary.blocks import BlockBoundary, BlockTimeline
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.analysis_online.trf.model import FittedTrf
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.config.results import SiteResults
from dyadlink.monitor.charts.extract import ChartExtractor
from dyadlink.monitor.charts.messages import BlockScores
from dyadlink.notices import Code, Notices
from dyadlink.results.evaluation import Evaluation, reported
from dyadlink.results.publisher import Publisher
from dyadlink.results.tsv import explaining_write_errors
from dyadlink.runtime.supervisor import ALIVE, SupervisedProcess
from dyadlink.runtime.threads import drain
from dyadlink.signals import Floats, GridLayout, Signal

# A backlog that would take longer than this to work through is skipped instead.
MAX_CATCH_UP_S = 1.0
# How long a pause in the daemon's sending means that the backlog has all come.
DRAIN_S = 0.002
BACKLOG_S = 60.0
ALIVE_EVERY_S = 1.0


@dataclass(frozen=True)
class EngineConfig:
    """The first message. `first_s` is how far into the session the first hop begins.

    `timeline` is where the blocks stood when the engine before this one last answered.
    """

    site: str
    outputs: SiteResults
    analysis: Analysis
    layout: GridLayout
    first_s: float
    folder: Path
    timeline: BlockTimeline | None = None


@dataclass(frozen=True)
class Hop:
    """`start_s` is the session's start in this computer's clock, as it stands for this hop.

    One that `is_charted` is answered with bytes for the monitor's charts as well.
    """

    number: int
    data: dict[Signal, Floats]
    start_s: float
    is_charted: bool = False


@dataclass(frozen=True)
class BlockBoundaries:
    """Those not yet confirmed, counted from `first`. A long backlog loses its oldest messages."""

    first: int
    edges: list[BlockBoundary]


@dataclass(frozen=True)
class EngineOutput:
    """Only the last has `trfs` and `means`, and only one after a change has `timeline`."""

    readouts: list[WindowScores]
    edges_taken: int = 0
    skipped_hops: int = 0
    trfs: dict[str, dict[str, FittedTrf]] = field(default_factory=dict)
    means: dict[str, object] = field(default_factory=dict)
    timeline: BlockTimeline | None = None
    blocks: list[BlockScores] = field(default_factory=list)


def supervised(analysis: Analysis, notices: Notices) -> SupervisedProcess:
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
    """Takes a `EngineConfig`, then hops and edges, then None."""
    if hasattr(os, "nice"):
        os.nice(5)
    if (setup := _next_message(daemon)) is not None:
        with threadpool_limits(1):  # BLAS's threads spin, and would take the audio's core
            EngineServer(daemon, setup, notices).run()


def _next_message(daemon: Connection) -> Any:
    while not daemon.poll(ALIVE_EVERY_S):
        daemon.send(ALIVE)
    return daemon.recv()


class EngineServer:
    def __init__(self, daemon: Connection, setup: EngineConfig, notices: Notices) -> None:
        self._daemon = daemon
        self._setup = setup
        analysis = setup.analysis
        layout = setup.layout
        with reported(notices), explaining_write_errors(setup.folder):
            setup.folder.mkdir(exist_ok=True)
        self._engine = OnlineEngine(analysis, layout, setup.first_s)
        self._evaluation = Evaluation(
            self._engine, analysis, layout, setup.folder, notices, setup.timeline
        )
        legend = self._evaluation.legend
        details = self._evaluation.details
        self._publisher = Publisher(
            setup.site, setup.outputs, analysis, layout, legend, details, notices
        )
        self._tap = ChartExtractor(analysis, layout, self._engine, self._evaluation)
        self._blocks: deque[BlockScores] = deque()
        self._evaluation.on_block = lambda mean: self._blocks.append(self._tap.block(mean))
        self._blocks_told: object = None
        self._hops = 0
        self._edges = 0
        self._hop_cost_s = 0.001

    def run(self) -> None:
        gc.freeze()  # or a collection that visits every module would hold up a value
        with self._publisher, self._evaluation:
            is_ending = False
            while not is_ending:
                received = [_next_message(self._daemon)]
                wait_s = 0.0  # while there is no backlog, a value waits for nothing
                while received[-1] is not None and self._daemon.poll(wait_s):
                    received.append(self._daemon.recv())
                    wait_s = DRAIN_S
                is_ending = received[-1] is None
                for message in received:
                    if isinstance(message, BlockBoundaries):
                        self._mark(message)
                self._step([message for message in received if isinstance(message, Hop)])
            end_s = self._setup.first_s + self._hops * self._setup.analysis.hop_s
            means = self._evaluation.finish(end_s)
        self._answer(EngineOutput([], trfs=self._engine.trfs(), means=means))

    def _mark(self, message: BlockBoundaries) -> None:
        for edge in message.edges[max(0, self._edges - message.first) :]:
            self._evaluation.timeline.add(edge)
        self._edges = message.first + len(message.edges)

    def _step(self, hops: list[Hop]) -> None:
        take = self._evaluation.take
        publish = self._publisher.publish
        affordable = max(1, int(MAX_CATCH_UP_S / self._hop_cost_s))
        readouts = []
        skipped = 0
        hop_s = self._setup.analysis.hop_s
        for hop in hops[-affordable:]:
            self._publisher.start_s = hop.start_s
            readouts += take(self._engine.skip(hop.number - self._hops), publish)
            skipped += hop.number - self._hops
            # Processor time: being paused or pushed aside says nothing about what a hop costs.
            began_s = time.thread_time()
            if hop.is_charted:
                self._tap.hop(self._setup.first_s + (hop.number + 1) * hop_s, hop.data)
            pass_on = self._publish_and_chart if hop.is_charted else publish
            readouts += take(self._engine.windows(hop.data), pass_on)
            self._hop_cost_s += (max(time.thread_time() - began_s, 1e-5) - self._hop_cost_s) / 16
            self._hops = hop.number + 1
            if hop is not hops[-1]:
                self._daemon.send(ALIVE)
        self._answer(EngineOutput(readouts, skipped_hops=skipped, blocks=drain(self._blocks)))
        if any(hop.is_charted for hop in hops):
            self._daemon.send(self._tap.frame())

    def _publish_and_chart(self, readout: WindowScores, window: EngineWindow) -> None:
        self._publisher.publish(readout, window)
        self._tap.window(window)

    def _answer(self, answer: EngineOutput) -> None:
        timeline = self._evaluation.timeline
        if (blocks := timeline.revision) != self._blocks_told:
            self._blocks_told = blocks
            answer = replace(answer, timeline=timeline)
        self._daemon.send(replace(answer, edges_taken=self._edges))
