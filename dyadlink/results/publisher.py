"""Sends each window from the engine's process to other programs, by LSL and OSC."""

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
from dyadlink.results.evaluation import EvaluationListener
from dyadlink.results.hybrid_harmony import RValues, RValuesStream, open_rvalues_stream
from dyadlink.results.lsl import ResultStreams
from dyadlink.results.osc import OscMessages, OscTarget
from dyadlink.runtime.clock import now
from dyadlink.signals import GridLayout

# A value older than this still goes into the table, but is never sent as a live one.
STALE_S = MAX_WAIT_S + 1.0
# The wait before the outlets close, since LSL drops what an outlet has not sent by then.
FLUSH_S = 0.2


class Publisher(EvaluationListener):
    """A site's live outputs: its LSL result streams, Hybrid Harmony's stream, and OSC.

    The engine's thread calls it, and never waits for a reader. The OSC threads run inside the
    `with` block.
    """

    def __init__(
        self,
        site: str,
        settings: SiteResults,
        analysis: Analysis,
        layout: GridLayout,
        labels: ScoreLabels,
        arrays: ArrayLayout,
        notices: Notices,
    ) -> None:
        self._session_start_s = 0.0
        self._n_measures = len(labels.measures)
        self._streams = ResultStreams(site, analysis, layout, labels, arrays, notices)
        rvalues = RValues(labels.measures, settings.rvalues)
        self._rvalues_stream: RValuesStream | None = None
        if settings.hybrid_harmony:
            self._rvalues_stream = open_rvalues_stream(site, rvalues, notices)
        messages = OscMessages(labels, rvalues)
        addresses = dict.fromkeys(settings.osc)  # each once
        self._osc_targets = [OscTarget(one, messages, STALE_S, notices) for one in addresses]
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            for target in self._osc_targets:
                stack.enter_context(target)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        if self._streams.have_readers:
            time.sleep(FLUSH_S)

    def update_session_start(self, local_s: float) -> None:
        """Says when the session started on this computer's clock, which drifts from hop to hop."""
        self._session_start_s = local_s

    def on_window(self, scores: WindowScores, window: EngineWindow) -> None:
        """Publishes a window. A stale one goes out on LSL with no values, and not by OSC."""
        timestamp_s = self._session_start_s + window.end_s
        age_s = now() - timestamp_s
        if age_s > STALE_S:
            window = EngineWindow.missing(window.end_s, self._n_measures)
            scores = WindowScores.of(window)
        self._streams.push(scores, window, timestamp_s, age_s)
        if self._rvalues_stream:
            self._rvalues_stream.push(scores, timestamp_s)
        for target in self._osc_targets:
            target.send(scores, timestamp_s)
