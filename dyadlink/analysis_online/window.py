"""The engine's result for one analysis window."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from dyadlink.analysis_online.plan import Comparison
from dyadlink.analysis_online.trf.by_condition import Speech
from dyadlink.signals import Floats

Number = TypeVar("Number", float, Floats)


class Scores(NamedTuple, Generic[Number]):
    """A measure of synchrony in one window, with its surrogate test. A missing number is NaN.

    `Scores[float]` is one measure. In `Scores[Floats]` each field has the shape (measures,), in the
    order of `AnalysisPlan.measures`. The tables, LSL and OSC give the fields in this order.
    """

    value: Number  # the PLV, or another measure
    chance: Number  # the mean of the time-shift surrogates
    p: Number  # the surrogate test's p-value, for this window and band alone
    left_out: Number  # the fraction of the window's data that was rejected or missing, 0 to 1


def split_by_measure(scores: Scores[Floats]) -> list[Scores[float]]:
    """Returns each measure's scores as plain numbers."""
    fields = [array.tolist() for array in scores]
    return [Scores(*numbers) for numbers in zip(*fields, strict=True)]


@dataclass(frozen=True)
class EngineWindow:
    """Everything that the engine computes for the window that ends at `end_s`.

    `scores` are averages across channels. The three dictionaries hold the detail behind them, for
    each comparison that has a value in this window. A voice counts as one channel.

    - `channels`: the source's and the target's values, each (bands, channels);
    - `pairs`: (bands, source's channels, target's channels);
    - `lags`: for `brain_audio`, (bands, `LAGS_S`), averaged across channels.

    `speech` describes the window's last hop.
    """

    end_s: float
    scores: Scores[Floats]
    channels: dict[Comparison, tuple[Floats, Floats]] = field(default_factory=dict)
    pairs: dict[Comparison, Floats] = field(default_factory=dict)
    lags: dict[Comparison, Floats] = field(default_factory=dict)
    speech: Speech = field(default_factory=Speech)

    @classmethod
    def missing(cls, end_s: float, n_measures: int) -> Self:
        """Returns a window with no values, all of whose data count as left out."""
        scores: Scores[Floats] = Scores(
            value=np.full(n_measures, np.nan),
            chance=np.full(n_measures, np.nan),
            p=np.full(n_measures, np.nan),
            left_out=np.ones(n_measures),
        )
        return cls(end_s, scores)
