"""The PLV between a voice and a participant's channels at each of `LAGS`.

Each lag is treated as a channel of the voice, so that a `RunningPlv` computes them all. At a
negative lag the audio comes after the EEG or MEG sample. To leave room for that, the window of the
EEG or MEG ends a little before the present, and is the same at every lag.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dyadlink.analysis_online.connectivity.plv import PhasorWindow, RunningPlv
from dyadlink.analysis_online.hop_ring import HopRing
from dyadlink.analysis_online.plan import LAGS
from dyadlink.config import Analysis
from dyadlink.signals import Floats, Phasors


class DelayedBrain:
    """A participant's phasors, delayed by enough whole hops for the most negative lag."""

    def __init__(self, analysis: Analysis, n_channels: int) -> None:
        n_bands = len(analysis.bands)
        self.window = PhasorWindow(n_bands, n_channels, analysis.hop, analysis.window_hops)
        n_hops = 1 + _delay_hops(analysis)
        self._recent = HopRing((n_hops, n_bands, n_channels, analysis.hop), np.complex64)

    def push(self, phasors: Phasors) -> None:
        """Takes (bands, channels, hop), which is zero where a channel is rejected."""
        self._recent.push(phasors)
        delayed = self._recent.oldest
        self.window.push(delayed, delayed[..., 0] != 0)


class LaggedVoice:
    """A voice's phasors, with one copy for each lag behind a `DelayedBrain`."""

    def __init__(self, analysis: Analysis) -> None:
        n_bands = len(analysis.bands)
        self.window = PhasorWindow(n_bands, len(LAGS), analysis.hop, analysis.window_hops)
        n_samples = LAGS[-1] + (1 + _delay_hops(analysis)) * analysis.hop
        self._recent = np.zeros((n_bands, n_samples), np.complex64)  # oldest first

    def push(self, phasors: Phasors) -> None:
        """Takes (bands, 1, hop), which is zero where the voice is rejected."""
        hop = phasors.shape[2]
        self._recent = np.concatenate([self._recent[:, hop:], phasors[:, 0]], axis=1)
        longest_lag_first = sliding_window_view(self._recent, hop, axis=1)[:, : len(LAGS)]
        by_lag = longest_lag_first[:, ::-1]
        self.window.push(by_lag, (by_lag != 0).mean(axis=2))


class LagPlv:
    """The PLV of one voice with one participant, by lag."""

    def __init__(self, voice: LaggedVoice, brain: DelayedBrain) -> None:
        self._plv = RunningPlv(voice.window, brain.window)
        _, n_channels, _ = brain.window.entering.shape
        self._ones = np.ones(n_channels, np.float32)  # a product with it is a quick sum

    def step(self, age: int) -> None:
        """See `RunningPlv.step`."""
        self._plv.step(age)

    def means(self) -> Floats:
        """Returns (bands, lags), averaged across the usable channels, or NaN if there is none."""
        pairs = self._plv.pair_values()
        n_usable = len(self._ones) if pairs.usable is None else pairs.usable @ self._ones
        with np.errstate(invalid="ignore"):
            return np.asarray(pairs.values @ self._ones / n_usable)


def _delay_hops(analysis: Analysis) -> int:
    return math.ceil(-int(LAGS[0]) / analysis.hop)
