"""Takes from the engine what the monitor's charts draw, live and in a playback alike."""

import math
import pickle
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from dyadlink.analysis_online.engine import OnlineEngine
from dyadlink.analysis_online.plan import LAGS_S, Comparison, make_plan
from dyadlink.analysis_online.summary.array_layout import Kind
from dyadlink.analysis_online.summary.means import MARKER_WAIT_S, Mean, is_significant
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.monitor.charts import messages
from dyadlink.monitor.charts.messages import ChartSchema, ComparisonMeans, Frame, Over, TraceChunk
from dyadlink.results.evaluation import Evaluation
from dyadlink.signals import GRID_SFREQ, Floats, GridLayout, Signal

N_STRONGEST = 12
CONDITIONS = ("listening", "speaking", "always")
# Of a backlog only the end has its traces told, which keeps a frame small.
MAX_TRACES_S = 2.0
HALF_MAX = float(np.finfo(np.float16).max)


def chart_schema(analysis: Analysis, layout: GridLayout) -> ChartSchema:
    plan = make_plan(analysis, layout)
    return ChartSchema(
        analysis.window_s,
        analysis.hop_s,
        MARKER_WAIT_S,
        dict(analysis.bands),
        [(link.measure, link.source, link.target) for link in plan.comparisons],
        {name: layout[signal] for name, signal in plan.brains.items()},
        [signal.participant for signal in layout if signal.kind == "spoken"],
        LAGS_S.tolist(),
        analysis.trf.band,
    )


def window_row(outline: ChartSchema, readout: WindowScores) -> tuple[float, Floats]:
    """A window's end, and its numbers in the outline's columns."""
    n_shown = len(outline.links) * len(outline.bands)
    value = readout.scores.value[:n_shown]
    chance = readout.scores.chance[:n_shown]
    p = readout.scores.p[:n_shown]
    speaking = [readout.dialogue.get(("speaking", name), np.nan) for name in outline.speakers]
    above = np.where(np.isnan(p), np.nan, is_significant(p))
    return readout.end_s, np.concatenate([value, chance, above, speaking], dtype=np.float32)


class ChartExtractor:
    """Give it each hop, then that hop's window. The means and TRFs take turns at being told."""

    def __init__(
        self, analysis: Analysis, layout: GridLayout, engine: OnlineEngine, evaluation: Evaluation
    ) -> None:
        self._analysis = analysis
        self._engine = engine
        self._means = evaluation.means
        self._scales = {n: messages.scales_of(layout[s]) for n, s in engine.plan.brains.items()}
        self._parts = {
            (kind, part.comparison): part  # of the two parts by channel, the target's is the later
            for kind, parts in evaluation.details.slices.items()
            for part in parts
        }
        overs: tuple[Over, ...] = ("lately", "session")
        self._turns: list[Callable[[], None]] = [
            *(
                partial(self._tell_means, link, over)
                for over in overs
                for link in engine.plan.comparisons
            ),
            *(partial(self._tell_responses, name) for name in evaluation.legend.with_trf),
        ]
        self._running_r: dict[str, Floats] = {}
        self._frame = Frame()
        self._turns_due = 0.0
        self._turns_done = 0

    def hop(self, end_s: float, data: Mapping[Signal, Floats]) -> None:
        self._frame.end_s = end_s
        self._turns_due += len(self._turns) * self._analysis.hop_s / messages.RENEW_S
        for name, signal in self._engine.plan.brains.items():
            self._add(name, "cleaned", (data[signal] * self._scales[name]).astype(np.float32))

    def window(self, window: EngineWindow) -> None:
        self._running_r = {n: p.r_by_channel for n, p in window.speech.predictions.items()}
        for name, prediction in window.speech.predictions.items():
            self._add(name, "observed", _halved(prediction.observed * self._scales[name]))
            self._add(name, "predicted", _halved(prediction.predicted * self._scales[name]))

    def block(self, mean: Mean) -> messages.BlockScores:
        assert mean.block is not None
        shape = (
            len(messages.SCORES),
            len(self._engine.plan.comparisons),
            len(self._analysis.bands),
        )
        scores = np.array(mean.scores, np.float32)[: shape[0], : shape[1] * shape[2]].reshape(shape)
        return messages.BlockScores(mean.name, mean.block.start_s, mean.block.end_s, scores)

    def frame(self) -> bytes:
        """All since the last one, packed so that the daemon can pass it on without any work."""
        due = math.floor(self._turns_due)
        for turn in range(max(self._turns_done, due - len(self._turns)), due):
            self._turns[turn % len(self._turns)]()
        frame = self._frame
        self._turns_done = due
        self._frame = Frame(frame.end_s)
        oldest = (frame.end_s - MAX_TRACES_S) * GRID_SFREQ
        frame.stretches = [stretch for stretch in frame.stretches if stretch.first >= oldest]
        return pickle.dumps(frame, pickle.HIGHEST_PROTOCOL)

    def _add(self, name: str, kind: messages.TraceKind, data: Floats) -> None:
        first = round(self._frame.end_s * GRID_SFREQ) - data.shape[1]
        self._frame.stretches.append(TraceChunk(name, kind, first, data))

    def _tell_means(self, link: Comparison, over: Over) -> None:
        means = self._means
        mean_array = means.recent_array if over == "lately" else means.session_array
        mean_scores = means.recent_scores if over == "lately" else means.session_scores

        def array(kind: Kind) -> Floats | None:
            part = self._parts.get((kind, link))
            return mean_array(part) if part else None

        n_bands = len(self._analysis.bands)
        first = self._engine.plan.comparisons.index(link) * n_bands
        scores = mean_scores(slice(first, first + n_bands))
        channels = array("channels")
        if channels is None:
            return
        pairs = array("pairs")
        self._frame.means[(link.measure, link.source, link.target), over] = ComparisonMeans(
            self._frame.end_s,
            scores.chance,
            channels[:, 0].astype(np.float32),
            None if pairs is None else _halved(_shrunk(pairs)),
            None if pairs is None else _strongest(pairs),
            array("lags"),
        )

    def _tell_responses(self, name: str) -> None:
        trfs = self._engine.condition_trfs.current()[name]
        scales = self._scales[name]
        told = {
            condition: messages.TrfChart(
                (trf.weights * scales).astype(np.float32), trf.r_by_channel, trf.seconds
            )
            for condition in CONDITIONS
            if (trf := trfs[condition]).r is not None
        }
        if "listening" in told:
            told.pop("always", None)
        self._frame.responses[name] = messages.TrfCharts(
            self._frame.end_s, trfs["always"].lags_s, told, self._running_r.get(name)
        )


def _halved(data: Floats) -> Floats:
    return data.clip(-HALF_MAX, HALF_MAX).astype(np.float16)


def _shrunk(pairs: Floats) -> Floats:
    """Takes (bands, rows, columns), and averages the channels that share a cell."""
    known = np.isfinite(pairs)
    sums = [np.where(known, pairs, 0).astype(np.float32), known.astype(np.float32)]
    rows, columns = (
        np.arange(n) // messages.merged(n) == np.arange(-(-n // messages.merged(n)))[:, None]
        for n in pairs.shape[1:]
    )
    total, count = (rows.astype(np.float32) @ one @ columns.T.astype(np.float32) for one in sums)
    return np.asarray(total / np.where(count > 0, count, np.nan))


def _strongest(pairs: Floats) -> Floats:
    """Of single channel pairs, the strongest first. Few channels have fewer, or all would be."""
    flat = pairs.reshape(len(pairs), -1)
    n = min(N_STRONGEST, max(1, flat.shape[1] // 4))
    places = np.argpartition(-flat, n - 1, axis=1)[:, :n]  # which puts NaN last
    order = np.argsort(-np.take_along_axis(flat, places, axis=1), axis=1)
    places = np.take_along_axis(places, order, axis=1)
    values = np.take_along_axis(flat, places, axis=1)
    return np.stack([*np.divmod(places, pairs.shape[2]), values], axis=2)
