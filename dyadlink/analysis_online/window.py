"""What the engine gives for each window."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dyadlink.analysis_online.plan import Comparison
from dyadlink.analysis_online.trf.by_condition import Speech
from dyadlink.signals import Floats


@dataclass(frozen=True)
class EngineWindow:
    """The window that ends at `end_s`. Missing is NaN, and a link with no value may be absent.

    `values`, `chance`, `p` and `left_out` (the share of the data, 0 to 1) are in the order of
    `Plan.measures`. For each of `Plan.links`, with a voice counting as one channel:

    - `channels` has the source's and the target's channels, each as (bands, channels);
    - `pairs` has (bands, source's channels, target's channels);
    - `lags`, for `brain_audio`, has (bands, `LAGS_S`), as means over the channels.

    `speech` is of the window's last hop.
    """

    end_s: float
    values: Floats
    chance: Floats
    p: Floats
    left_out: Floats
    channels: dict[Comparison, tuple[Floats, Floats]] = field(default_factory=dict)
    pairs: dict[Comparison, Floats] = field(default_factory=dict)
    lags: dict[Comparison, Floats] = field(default_factory=dict)
    speech: Speech = field(default_factory=Speech)

    @classmethod
    def missing(cls, end_s: float, n_measures: int) -> Self:
        values, chance, p = np.full((3, n_measures), np.nan)
        return cls(end_s, values, chance, p, np.ones(n_measures))
