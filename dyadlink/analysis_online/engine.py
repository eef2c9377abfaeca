"""The online engine: from signals on the grid to connectivity and TRFs, one window a hop."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.analysis_online.connectivity.comparison_result import ComparisonResult
from dyadlink.analysis_online.connectivity.estimator import ConnectivityEstimator
from dyadlink.analysis_online.plan import AnalysisPlan, Comparison, make_plan
from dyadlink.analysis_online.trf.by_condition import ConditionTrfs, Speech
from dyadlink.analysis_online.trf.model import FittedTrf
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.signals import Floats, GridLayout, Signal

__all__ = ["EngineWindow", "OnlineEngine"]


class _ScoreIndex(NamedTuple):
    """Maps one comparison's measures from its `ComparisonResult` to a window's scores."""

    in_window: NDArray[np.int_]  # (measures,)
    in_result: tuple[NDArray[np.int_], ...]  # each measure's band, source and target region


class OnlineEngine:
    """Computes an `EngineWindow` for every hop, once the first window is full.

    Its output depends only on the samples: not on the clock, nor on how they are cut into pushes.
    So every site and every replay gets the same numbers. `first_s` is the session time of the first
    sample. All methods belong to one thread.

    Attributes:
        plan: what it computes.
        condition_trfs: its speech detection and TRFs.
    """

    def __init__(self, analysis: Analysis, layout: GridLayout, first_s: float = 0.0) -> None:
        self.plan = make_plan(analysis, layout)
        self.condition_trfs = ConditionTrfs(analysis, layout, self.plan)
        self._connectivity: ConnectivityEstimator | None = None
        if self.plan.comparisons:
            self._connectivity = ConnectivityEstimator(analysis, layout, self.plan)
        self._analysis = analysis
        self._first_s = first_s
        self._score_index = _index_scores(self.plan, list(analysis.bands))
        self._n_channels = {signal: len(channels) for signal, channels in layout.items()}
        # (channels, samples) of each signal: what has come of a hop that is not yet complete.
        self._partial_hop: dict[Signal, Floats] = {
            signal: np.zeros((n_channels, 0)) for signal, n_channels in self._n_channels.items()
        }
        self._hops_done = 0

    def push(self, data: Mapping[Signal, Floats]) -> list[EngineWindow]:
        """Takes (channels, samples) of every signal, with NaN where a sample is missing.

        Returns the windows that these complete. They have no `pairs`, which for many windows would
        fill the memory.
        """
        return [replace(window, pairs={}) for window in self.windows(data)]

    def windows(self, data: Mapping[Signal, Floats]) -> Iterator[EngineWindow]:
        """As `push`, but with `pairs`, and a window at a time. Use them up before the next call."""
        n_new = next(iter(data.values())).shape[-1] if data else 0
        for signal, n_channels in self._n_channels.items():
            if signal not in data or data[signal].shape != (n_channels, n_new):
                raise ValueError(f'"{signal}" must be given as ({n_channels}, {n_new}).')
        joined = {
            signal: np.concatenate([partial, data[signal]], axis=1)
            for signal, partial in self._partial_hop.items()
        }
        hop = self._analysis.hop
        n_samples = min((samples.shape[1] for samples in joined.values()), default=0)
        stop = n_samples // hop * hop
        self._partial_hop = {signal: samples[:, stop:].copy() for signal, samples in joined.items()}
        return self._process(_split_into_hops(joined, stop, hop))

    def skip(self, n_hops: int) -> list[EngineWindow]:
        """Passes over hops that there is no time for, and returns their windows.

        The hops count as missing data.
        """
        if n_hops <= 0:
            return []
        # The start of a hop that was cut short must not be joined to samples from after the gap.
        for partial in self._partial_hop.values():
            partial[:] = np.nan
        missing_hop = {
            signal: np.full((n_channels, self._analysis.hop), np.nan)
            for signal, n_channels in self._n_channels.items()
        }
        # Missing hops are processed until every signal counts as lost. The rest need less work.
        max_gap_hops = self._connectivity.max_gap_hops if self._connectivity else 0
        n_processed = min(n_hops, max_gap_hops + 1)
        windows = list(self._process([missing_hop] * n_processed))
        if self._connectivity:
            self._connectivity.skip(n_hops - n_processed)
        for _ in range(n_hops - n_processed):
            window = self._finish_hop({}, Speech())
            if window:
                windows.append(window)
        return windows

    def trfs(self) -> dict[str, dict[str, FittedTrf]]:
        """Returns the exact TRFs of all data so far, by participant and condition."""
        return self.condition_trfs.trfs()

    def _process(self, hops: Iterable[Mapping[Signal, Floats]]) -> Iterator[EngineWindow]:
        for hop in hops:
            results = self._connectivity.push(hop) if self._connectivity else {}
            speech = self.condition_trfs.push(hop)
            window = self._finish_hop(results, speech)
            if window:
                yield window
            # After the yield, so that the window's values do not wait for the TRFs to be solved.
            self.condition_trfs.update()

    def _finish_hop(
        self, results: Mapping[Comparison, ComparisonResult], speech: Speech
    ) -> EngineWindow | None:
        """Counts a hop, and returns the window that it ends, if there is one yet."""
        self._hops_done += 1
        if self._hops_done < self._analysis.window_hops or not self.plan.brains:
            return None
        end_s = self._first_s + self._hops_done * self._analysis.hop_s
        window = replace(EngineWindow.missing(end_s, len(self.plan.measures)), speech=speech)
        for comparison, result in results.items():
            in_window, in_result = self._score_index[comparison]
            means = result.means
            window.scores.value[in_window] = means.regions[in_result]
            window.scores.chance[in_window] = result.chance[in_result]
            window.scores.p[in_window] = result.p[in_result]
            window.scores.left_out[in_window] = 1 - result.valid_fraction[in_result]
            window.pairs[comparison] = means.pairs
            window.channels[comparison] = (means.source_channels, means.target_channels)
            if result.lags is not None:
                window.lags[comparison] = result.lags
        return window


def _split_into_hops(
    data: Mapping[Signal, Floats], stop: int, hop: int
) -> Iterator[dict[Signal, Floats]]:
    for start in range(0, stop, hop):
        yield {signal: samples[:, start : start + hop] for signal, samples in data.items()}


def _index_scores(plan: AnalysisPlan, bands: list[str]) -> dict[Comparison, _ScoreIndex]:
    # In a result, region 0 is all channels, which has no name. A voice has only that one.
    region_names = {name: ["", *regions] for name, regions in plan.regions.items()}
    rows: dict[Comparison, list[tuple[int, ...]]] = {one: [] for one in plan.comparisons}
    for position, measure in enumerate(plan.measures):
        band = bands.index(measure.band)
        source_region = region_names.get(measure.source, [""]).index(measure.source_region)
        target_region = region_names[measure.target].index(measure.target_region)
        rows[measure.comparison].append((position, band, source_region, target_region))
    index = {}
    for comparison, own in rows.items():
        in_window, *in_result = np.array(own).T
        index[comparison] = _ScoreIndex(in_window, tuple(in_result))
    return index
