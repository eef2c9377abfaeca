"""The online engine: a pure function from gridded data to synchrony and TRFs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from dyadlink.analysis_online.connectivity.estimator import ConnectivityEstimator
from dyadlink.analysis_online.connectivity.plv_estimator import ComparisonResult
from dyadlink.analysis_online.plan import Comparison, make_plan
from dyadlink.analysis_online.trf.by_condition import ConditionTrfs, Speech
from dyadlink.analysis_online.trf.model import FittedTrf
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.signals import Floats, GridLayout, Signal

__all__ = ["EngineWindow", "OnlineEngine"]


class OnlineEngine:
    """Takes every signal's next samples, however they are cut, and works a hop at a time.

    `first_s` is the time of the first sample.
    """

    def __init__(self, analysis: Analysis, layout: GridLayout, first_s: float = 0.0) -> None:
        self.plan = plan = make_plan(analysis, layout)
        self._analysis = analysis
        self._first_s = first_s
        self._heights = {signal: len(channels) for signal, channels in layout.items()}
        self._unfinished: dict[Signal, Floats] = {s: np.zeros((len(layout[s]), 0)) for s in layout}
        self._hops_done = 0
        self._synchrony = (
            ConnectivityEstimator(analysis, layout, plan) if plan.comparisons else None
        )
        self.condition_trfs = ConditionTrfs(analysis, layout, plan)

        # For each link: where its measures stand in a window, and where in the link's own result.
        bands = list(analysis.bands)
        regions = {name: ["", *own] for name, own in plan.regions.items()}
        places: dict[Comparison, list[tuple[int, ...]]] = {link: [] for link in plan.comparisons}
        for at, measure in enumerate(plan.measures):
            row = regions.get(measure.source, [""]).index(measure.source_region)
            column = regions[measure.target].index(measure.target_region)
            places[measure.comparison].append((at, bands.index(measure.band), row, column))
        self._places = {link: tuple(np.array(own).T) for link, own in places.items()}

    def push(self, data: Mapping[Signal, Floats]) -> list[EngineWindow]:
        """Takes (channels, samples) for every signal, with NaN where a sample is missing.

        The windows have no `pairs`, which for many windows would fill the memory.
        """
        return [replace(window, pairs={}) for window in self.windows(data)]

    def windows(self, data: Mapping[Signal, Floats]) -> Iterator[EngineWindow]:
        """As `push`, but with `pairs`, and a window at a time. Use them up before the next call."""
        length = next(iter(data.values())).shape[-1] if data else 0
        for signal, height in self._heights.items():
            if signal not in data or data[signal].shape != (height, length):
                raise ValueError(f'"{signal}" must be given as ({height}, {length}).')
        rows = {s: np.concatenate([old, data[s]], axis=1) for s, old in self._unfinished.items()}
        hop = self._analysis.hop
        whole = min((joined.shape[1] for joined in rows.values()), default=0) // hop * hop
        self._unfinished = {signal: joined[:, whole:].copy() for signal, joined in rows.items()}
        hops = ({s: x[:, at : at + hop] for s, x in rows.items()} for at in range(0, whole, hop))
        return self._steps(hops)

    def skip(self, n_hops: int) -> list[EngineWindow]:
        """Passes over hops that there is no time for. They count as missing."""
        if n_hops <= 0:
            return []
        # The start of a hop that was cut short must not be joined to samples from after the gap.
        self._unfinished = {s: np.full_like(old, np.nan) for s, old in self._unfinished.items()}
        hop = self._analysis.hop
        synchrony = self._synchrony
        nothing = {signal: np.full((n, hop), np.nan) for signal, n in self._heights.items()}
        stepped = min(n_hops, 1 + (synchrony.gap_hops if synchrony else 0))
        windows = [*self._steps([nothing] * stepped)]
        if synchrony:
            synchrony.pass_over(n_hops - stepped, hop)
        passed = (self._window({}, Speech()) for _ in range(n_hops - stepped))
        return [*windows, *filter(None, passed)]

    def trfs(self) -> dict[str, dict[str, FittedTrf]]:
        """The TRFs so far, by participant and condition."""
        return self.condition_trfs.trfs()

    def _steps(self, hops: Iterable[Mapping[Signal, Floats]]) -> Iterator[EngineWindow]:
        for hop in hops:
            results = self._synchrony.push(hop) if self._synchrony else {}
            if window := self._window(results, self.condition_trfs.push(hop)):
                yield window
            self.condition_trfs.update()

    def _window(
        self, results: Mapping[Comparison, ComparisonResult], speech: Speech
    ) -> EngineWindow | None:
        self._hops_done += 1
        if self._hops_done < self._analysis.window_hops or not self.plan.brains:
            return None
        end_s = self._first_s + self._hops_done * self._analysis.hop_s
        window = replace(EngineWindow.missing(end_s, len(self.plan.measures)), speech=speech)
        for link, result in results.items():
            at = self._places[link][0]
            own = self._places[link][1:]
            window.scores.value[at] = result.means.regions[own]
            window.scores.chance[at] = result.chance[own]
            window.scores.p[at] = result.p[own]
            window.scores.left_out[at] = 1 - result.share[own]
            window.pairs[link] = result.means.pairs
            window.channels[link] = result.means.channels
            if result.lags is not None:
                window.lags[link] = result.lags
        return window
