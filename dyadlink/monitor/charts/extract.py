"""Extracts from the engine what the monitor's charts draw, live and in a playback alike."""

import math
import pickle
from collections.abc import Callable
from functools import partial
from typing import get_args

import numpy as np

from dyadlink.analysis_online.plan import LAGS_S, Comparison, make_plan
from dyadlink.analysis_online.summary.array_layout import ArraySlice, Kind
from dyadlink.analysis_online.summary.blocks import BlockRules
from dyadlink.analysis_online.summary.means import RECENT_S, Mean, MeanScores
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.monitor.charts.messages import (
    REFRESH_S,
    SHOWN_SCORES,
    BlockScores,
    ChartFrame,
    ChartSchema,
    ComparisonMeans,
    Period,
    TraceChunk,
    TraceKind,
    TrfChart,
    TrfCharts,
    channels_per_cell,
    scales_of,
)
from dyadlink.results.evaluation import Evaluation, EvaluationListener, HopData
from dyadlink.signals import GRID_SFREQ, Floats, GridLayout

# How many channel pairs are drawn as lines between two heads. They are at most a quarter of all
# pairs, or with few channels every pair would be among the strongest.
N_STRONGEST = 12
MAX_STRONGEST_FRACTION = 1 / 4
SHOWN_CONDITIONS = ("listening", "speaking", "always")
# After a backlog a frame holds only this much of the traces, which keeps it small.
MAX_TRACES_S = 2.0
FLOAT16_MAX = float(np.finfo(np.float16).max)


def chart_schema(analysis: Analysis, layout: GridLayout) -> ChartSchema:
    """Returns what the charts must know of a session before its first window."""
    plan = make_plan(analysis, layout)
    return ChartSchema(
        window_s=analysis.window_s,
        hop_s=analysis.hop_s,
        lately_s=max(RECENT_S, analysis.window_s),
        bands=dict(analysis.bands),
        comparisons=[(one.measure, one.source, one.target) for one in plan.comparisons],
        brains={name: layout[signal] for name, signal in plan.brains.items()},
        speakers=[signal.participant for signal in layout if signal.kind == "spoken"],
        lags_s=LAGS_S.tolist(),
        trf_band=analysis.trf.band,
        block_rules=BlockRules(analysis.blocks),
    )


def window_row(schema: ChartSchema, window: WindowScores) -> tuple[float, Floats]:
    """Returns a window's end, and its numbers in the schema's columns."""
    scores = MeanScores.of_window(window.scores)
    shown = _shown_scores(scores, len(schema.comparisons), len(schema.bands))
    speaking = [window.dialogue.get(("speaking", name), np.nan) for name in schema.speakers]
    return window.end_s, np.concatenate([shown.ravel(), speaking], dtype=np.float32)


def _shown_scores(scores: MeanScores, n_comparisons: int, n_bands: int) -> Floats:
    """Returns (`SHOWN_SCORES`, comparisons, bands). A plan lists the regions after those."""
    shown = np.array([scores.value, scores.chance, scores.fraction_significant], np.float32)
    of_all_channels = shown[:, : n_comparisons * n_bands]
    return of_all_channels.reshape(len(SHOWN_SCORES), n_comparisons, n_bands)


class BlockCollector(EvaluationListener):
    """Keeps the scores of the completed experimental blocks until they are drained."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._n_comparisons = len(evaluation.plan.comparisons)
        self._n_bands = len(evaluation.analysis.bands)
        self._blocks: list[BlockScores] = []

    def on_block(self, mean: Mean) -> None:
        assert mean.block is not None
        scores = _shown_scores(mean.scores, self._n_comparisons, self._n_bands)
        self._blocks.append(BlockScores(mean.name, mean.block.start_s, mean.block.end_s, scores))

    def drain(self) -> list[BlockScores]:
        blocks = self._blocks
        self._blocks = []
        return blocks


class ChartExtractor(EvaluationListener):
    """Collects the traces of the hops that it is called with, and the means and TRFs, into frames.

    Extracting all means and TRFs at once would delay a hop. So each frame gets the next few, round
    robin, at a pace that refreshes them all every `REFRESH_S`. It belongs to the engine's thread.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation
        self._plan = evaluation.plan
        # By participant, (channels, 1): from SI units to display units.
        self._scales = {
            name: scales_of(evaluation.layout[signal]) for name, signal in self._plan.brains.items()
        }
        self._arrays: dict[tuple[Kind, Comparison], ArraySlice] = {
            (kind, array.comparison): array
            for kind, arrays in evaluation.arrays.slices.items()
            for array in arrays
            if not array.is_of_source
        }
        self._running_r: dict[str, Floats] = {}  # by participant, (channels,)
        self._frame = ChartFrame()

        # Each task adds one mean, or one participant's TRFs, to the frame.
        self._tasks: list[Callable[[], None]] = []
        for period in get_args(Period):
            self._tasks += [partial(self._add_means, one, period) for one in self._plan.comparisons]
        self._tasks += [partial(self._add_trfs, name) for name in evaluation.labels.with_trf]
        # Both count from the start, through all rounds.
        self._n_tasks_due = 0.0
        self._n_tasks_done = 0

    def on_hop(self, end_s: float, hop: HopData) -> None:
        self._frame.end_s = end_s
        self._n_tasks_due += len(self._tasks) * self._evaluation.analysis.hop_s / REFRESH_S
        for name, signal in self._plan.brains.items():
            cleaned = hop[signal] * self._scales[name]
            self._add_trace(name, "cleaned", cleaned.astype(np.float32))

    def on_window(self, scores: WindowScores, window: EngineWindow) -> None:
        self._running_r = {}
        for name, prediction in window.speech.predictions.items():
            scales = self._scales[name]
            self._running_r[name] = prediction.r_by_channel
            self._add_trace(name, "observed", _as_float16(prediction.observed * scales))
            self._add_trace(name, "predicted", _as_float16(prediction.predicted * scales))

    def drain_frame(self) -> bytes:
        """Returns all since the last frame, pickled so that the daemon only has to forward it."""
        n_due = math.floor(self._n_tasks_due)
        first_task = max(self._n_tasks_done, n_due - len(self._tasks))  # at most one round
        for number in range(first_task, n_due):
            task = self._tasks[number % len(self._tasks)]
            task()
        self._n_tasks_done = n_due

        frame = self._frame
        self._frame = ChartFrame(frame.end_s)
        oldest_sample = (frame.end_s - MAX_TRACES_S) * GRID_SFREQ
        frame.traces = [chunk for chunk in frame.traces if chunk.first >= oldest_sample]
        return pickle.dumps(frame, pickle.HIGHEST_PROTOCOL)

    def _add_trace(self, name: str, kind: TraceKind, data: Floats) -> None:
        """Adds (channels, samples) that end with the last hop."""
        first = round(self._frame.end_s * GRID_SFREQ) - data.shape[1]
        self._frame.traces.append(TraceChunk(name, kind, first, data))

    def _add_means(self, comparison: Comparison, period: Period) -> None:
        channels = self._mean_array("channels", comparison, period)
        if channels is None:
            return
        pairs = self._mean_array("pairs", comparison, period)
        key = (comparison.measure, comparison.source, comparison.target)
        self._frame.means[key, period] = ComparisonMeans(
            end_s=self._frame.end_s,
            span_s=self._evaluation.means.recent_span_s() if period == "lately" else None,
            chance=self._mean_scores(comparison, period).chance,
            channels=channels[:, 0].astype(np.float32),  # the axis of its one participant
            matrix=None if pairs is None else _as_float16(downsample_matrices(pairs)),
            strongest=None if pairs is None else strongest_pairs(pairs),
            lags=self._mean_array("lags", comparison, period),
        )

    def _mean_scores(self, comparison: Comparison, period: Period) -> MeanScores:
        """Returns a comparison's mean scores, each as (bands,)."""
        n_bands = len(self._evaluation.analysis.bands)
        first = self._plan.comparisons.index(comparison) * n_bands
        measures = slice(first, first + n_bands)
        if period == "lately":
            return self._evaluation.means.recent_scores(measures)
        return self._evaluation.means.session_scores(measures)

    def _mean_array(self, kind: Kind, comparison: Comparison, period: Period) -> Floats | None:
        """Returns None if the comparison has no such array, or there are no values yet."""
        array = self._arrays.get((kind, comparison))
        if array is None:
            return None
        if period == "lately":
            return self._evaluation.means.recent_array(array)
        return self._evaluation.means.session_array(array)

    def _add_trfs(self, name: str) -> None:
        trfs = self._evaluation.engine.condition_trfs.current()[name]
        shown = {}
        for condition in SHOWN_CONDITIONS:
            trf = trfs[condition]
            if trf.r is not None:
                weights = (trf.weights * self._scales[name]).astype(np.float32)
                shown[condition] = TrfChart(weights, trf.r_by_channel, trf.seconds)
        # The TRF of all data is shown only until there is one for listening.
        if "listening" in shown:
            shown.pop("always", None)
        lags_s = trfs["always"].lags_s
        running_r = self._running_r.get(name)
        self._frame.trfs[name] = TrfCharts(self._frame.end_s, lags_s, shown, running_r)


def _as_float16(data: Floats) -> Floats:
    """Half precision is enough to draw, and halves a frame's size."""
    return data.clip(-FLOAT16_MAX, FLOAT16_MAX).astype(np.float16)


def downsample_matrices(pairs: Floats) -> Floats:
    """Averages (bands, rows, columns) across the channels that share a cell, skipping NaN."""
    _, n_rows, n_columns = pairs.shape
    row_cells = _cell_membership(n_rows)
    column_cells = _cell_membership(n_columns)
    is_finite = np.isfinite(pairs)
    totals = row_cells @ np.where(is_finite, pairs, 0).astype(np.float32) @ column_cells.T
    counts = row_cells @ is_finite.astype(np.float32) @ column_cells.T
    return np.asarray(totals / np.where(counts > 0, counts, np.nan))


def _cell_membership(n_channels: int) -> Floats:
    """Returns (cells, channels), with 1 where a channel is in a cell and else 0."""
    cell_of_channel = np.arange(n_channels) // channels_per_cell(n_channels)
    cells = np.arange(cell_of_channel[-1] + 1)
    return np.asarray(cells[:, np.newaxis] == cell_of_channel, np.float32)


def strongest_pairs(pairs: Floats) -> Floats:
    """Returns the highest of (bands, rows, columns), the highest first and NaN last.

    The result is (bands, pairs, 3), with each pair's row, column and value.
    """
    n_bands, n_rows, n_columns = pairs.shape
    n_allowed = int(n_rows * n_columns * MAX_STRONGEST_FRACTION)
    n_strongest = min(N_STRONGEST, max(1, n_allowed))
    flat = pairs.reshape(n_bands, -1)
    unsorted = np.argpartition(-flat, n_strongest - 1, axis=1)[:, :n_strongest]
    order = np.argsort(-np.take_along_axis(flat, unsorted, axis=1), axis=1)
    indices = np.take_along_axis(unsorted, order, axis=1)
    rows, columns = np.divmod(indices, n_columns)
    return np.stack([rows, columns, np.take_along_axis(flat, indices, axis=1)], axis=2)
