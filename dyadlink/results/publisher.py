"""Sends each window out of the engine's process, the moment that it is known."""

import contextlib
import time
from typing import Self

from dyadlink.analysis_online.aligner import MAX_WAIT_S
from dyadlink.analysis_online.summary.array_layout import ArrayLayout
from dyadlink.analysis_online.summary.scores import ScoreLabels, WindowScores
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.config.results import SiteResults
from dyadlink.notices import Notices
from dyadlink.results.hybrid_harmony import RValues
from dyadlink.results.lsl import ResultStreams
from dyadlink.results.osc import OscMessages, OscTarget
from dyadlink.runtime.clock import now
from dyadlink.signals import GridLayout

# A value older than this is history: it goes into the table, but never out as live.
STALE_S = MAX_WAIT_S + 1.0
# LSL drops what an outlet has not sent when it is closed.
LAST_SAMPLES_S = 0.2


class Publisher:
    """`start_s` is the session's start in this computer's clock, which its owner keeps current."""

    def __init__(
        self,
        site: str,
        settings: SiteResults,
        analysis: Analysis,
        layout: GridLayout,
        legend: ScoreLabels,
        details: ArrayLayout,
        notices: Notices,
    ) -> None:
        self.start_s = 0.0
        self._n_measures = len(legend.measures)
        self._streams = ResultStreams(site, analysis, layout, legend, details, notices)
        self._rvalues = RValues(legend.measures, settings.rvalues)
        if settings.hybrid_harmony:
            self._rvalues.open_stream(site, notices)
        messages = OscMessages(legend, self._rvalues)
        self._targets = [
            OscTarget(target, messages, STALE_S, notices) for target in dict.fromkeys(settings.osc)
        ]

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            for target in self._targets:
                stack.enter_context(target)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        if self._streams.are_read:
            time.sleep(LAST_SAMPLES_S)

    def publish(self, readout: WindowScores, window: EngineWindow) -> None:
        stamp_s = self.start_s + window.end_s
        age_s = now() - stamp_s
        if age_s > STALE_S:
            window = EngineWindow.missing(window.end_s, self._n_measures)
            readout = WindowScores.of(window)
        self._streams.push(readout, window, stamp_s, age_s)
        self._rvalues.push(readout, stamp_s)
        for target in self._targets:
            target.send(readout, stamp_s)
