"""Flattens a window's arrays by channel, by channel pair and by lag into labelled vectors.

There is one vector of each kind, in which the comparisons' arrays follow one another. The LSL
streams and the means both use them.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from dyadlink.analysis_online.plan import LAGS_S, AnalysisPlan, Comparison
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.signals import Floats, GridLayout

Kind = Literal["channels", "pairs", "lags"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True)
class ArraySlice:
    """Where one array of one comparison lies in the vector of its `kind`.

    It begins at index `first`, and its last axis varies fastest. `axes` has each axis's labels by
    its name. A comparison of two brains has two arrays by channel: the source's, then the target's.
    """

    kind: Kind
    comparison: Comparison
    axes: dict[str, tuple[str, ...]]
    first: int
    is_of_source: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes.values())

    @property
    def stop(self) -> int:
        return self.first + math.prod(self.shape)

    def element_labels(self) -> Iterator[tuple[str, ...]]:
        """Yields each element's label on every axis, in the vector's order."""
        return itertools.product(*self.axes.values())

    def view(self, vector: Floats) -> Floats:
        """Returns this array as a view into `vector`."""
        return vector[self.first : self.stop].reshape(self.shape)


class ArrayLayout:
    """The arrays of a session's windows. `slices` lists those of each kind, in order."""

    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        self.slices: dict[Kind, list[ArraySlice]] = {kind: [] for kind in KINDS}
        bands = tuple(analysis.bands)
        lags = tuple(str(lag_s) for lag_s in LAGS_S.tolist())
        ch_names = {
            participant: tuple(channel.name for channel in layout[signal])
            for participant, signal in plan.brains.items()
        }

        def by_channel(participant: str) -> dict[str, tuple[str, ...]]:
            return {"band": bands, "participant": (participant,), "channel": ch_names[participant]}

        for comparison in plan.comparisons:
            measure, source, target = comparison
            if measure == "brain_audio":
                self._append("channels", comparison, by_channel(target))
                self._append("lags", comparison, {"band": bands, "lag": lags})
            else:
                self._append("channels", comparison, by_channel(source), is_of_source=True)
                self._append("channels", comparison, by_channel(target))
                by_pair = {
                    "band": bands,
                    "source_channel": ch_names[source],
                    "target_channel": ch_names[target],
                }
                self._append("pairs", comparison, by_pair)

    def size(self, kind: Kind) -> int:
        slices = self.slices[kind]
        return slices[-1].stop if slices else 0

    def labels(self, kind: Kind) -> list[str]:
        """Returns a label for each element of a vector, as in "interbrain p1 p2 alpha Fz Cz"."""
        return [
            " ".join((*array.comparison, *labels))
            for array in self.slices[kind]
            for labels in array.element_labels()
        ]

    def vector(self, kind: Kind, window: EngineWindow) -> Floats:
        """Returns a window's arrays of one kind as a new float32 vector, with NaN if missing."""
        vector = np.empty(self.size(kind), np.float32)
        for array in self.slices[kind]:
            array.view(vector)[:] = _values(array, window)
        return vector

    def _append(
        self,
        kind: Kind,
        comparison: Comparison,
        axes: dict[str, tuple[str, ...]],
        is_of_source: bool = False,
    ) -> None:
        self.slices[kind].append(ArraySlice(kind, comparison, axes, self.size(kind), is_of_source))


def _values(array: ArraySlice, window: EngineWindow) -> Floats | float:
    """Returns one of a window's arrays, or NaN if its comparison has no value."""
    if array.kind == "pairs":
        return window.pairs.get(array.comparison, math.nan)
    if array.kind == "lags":
        return window.lags.get(array.comparison, math.nan)
    if array.comparison not in window.channels:
        return math.nan
    of_source, of_target = window.channels[array.comparison]
    values = of_source if array.is_of_source else of_target
    return values[:, np.newaxis]  # (bands, 1 participant, channels)
