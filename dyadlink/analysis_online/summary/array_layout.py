"""Lays a window's values for each channel, channel pair and lag out as labelled vectors."""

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
    """One array of one link, from `first` on in its vector, with the last axis varying fastest.

    Of `channels`, the source's are at `side` 0 and the target's at 1.
    """

    link: Comparison
    axes: dict[str, tuple[str, ...]]
    first: int
    side: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def stop(self) -> int:
        return self.first + math.prod(self.shape)

    def cells(self) -> Iterator[tuple[str, ...]]:
        """What each value is of, beside its link."""
        return itertools.product(*self.axes.values())

    def of(self, vector: Floats) -> Floats:
        return vector[self.first : self.stop].reshape(self.shape)


class ArrayLayout:
    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        self.parts: dict[Kind, list[ArraySlice]] = {kind: [] for kind in KINDS}
        bands = {"band": tuple(analysis.bands)}
        names = {who: tuple(c.name for c in layout[brain]) for who, brain in plan.brains.items()}
        for link in plan.comparisons:
            is_voice = link.measure == "brain_audio"
            for side in (1,) if is_voice else (0, 1):
                who = link[1 + side]
                axes = bands | {"participant": (who,), "channel": names[who]}
                self._append("channels", link, axes, side)
            if is_voice:
                lags = tuple(str(lag_s) for lag_s in LAGS_S.tolist())
                self._append("lags", link, bands | {"lag": lags})
            else:
                ends = {"source_channel": names[link.source], "target_channel": names[link.target]}
                self._append("pairs", link, bands | ends)

    def size(self, kind: Kind) -> int:
        return self.parts[kind][-1].stop if self.parts[kind] else 0

    def labels(self, kind: Kind) -> list[str]:
        return [" ".join((*part.link, *cell)) for part in self.parts[kind] for cell in part.cells()]

    def vector(self, kind: Kind, window: EngineWindow) -> Floats:
        """A copy of its own, with NaN for what is missing."""
        vector = np.empty(self.size(kind), np.float32)
        for part in self.parts[kind]:
            values = getattr(window, kind).get(part.link)
            if values is None:
                part.of(vector)[:] = np.nan
            else:
                part.of(vector)[:] = values[part.side][:, None] if kind == "channels" else values
        return vector

    def _append(
        self, kind: Kind, link: Comparison, axes: dict[str, tuple[str, ...]], side: int = 0
    ) -> None:
        self.parts[kind].append(ArraySlice(link, axes, self.size(kind), side))
