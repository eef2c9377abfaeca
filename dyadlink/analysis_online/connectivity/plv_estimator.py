"""The PLV of one link with all that goes with it: its means, its chance level and its lags."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dyadlink.analysis_online.connectivity.phasor_history import PhasorHistory
from dyadlink.analysis_online.connectivity.plv import Matrix, Phases, RunningPlv
from dyadlink.analysis_online.connectivity.surrogate_plv import SurrogatePlv
from dyadlink.analysis_online.connectivity.surrogate_test import surrogate_test
from dyadlink.analysis_online.plan import LAGS
from dyadlink.analysis_online.regions import RegionMeans, means
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats, Phasors


@dataclass(frozen=True)
class ComparisonResult:
    """`chance`, `p` and `share`, which is of the data used, are shaped as `means.regions`."""

    means: RegionMeans
    chance: Floats
    p: Floats
    share: Floats
    lags: Floats | None = None


class SignalState:
    """A brain, what speech leaves of it, or a voice. `members` is (regions, channels).

    With `lagged`, it also keeps what the PLV by lag needs. So that the sound may come after the
    brain, that window of the brain ends a little before the present.
    """

    def __init__(self, analysis: Analysis, members: Floats, lagged: str = "") -> None:
        n_bands = len(analysis.bands)
        n_channels = members.shape[1]
        hop = analysis.hop
        self.members = members
        self.phases = Phases(n_bands, n_channels, hop, analysis.window_hops)
        self.past = PhasorHistory(analysis, members)
        self._lagged = lagged
        if lagged:
            height = len(LAGS) if lagged == "voice" else n_channels
            self.lagged = Phases(n_bands, height, hop, analysis.window_hops)
            delay = math.ceil(-LAGS[0] / hop) * hop
            length = delay + hop + (LAGS[-1] if lagged == "voice" else 0)
            self._recent = np.zeros((n_bands, n_channels, length), np.complex64)

    def push(self, phasors: Phasors, used: Flags) -> None:
        """Takes (bands, channels, hop), which is zero where (bands, channels) is not `used`."""
        self.phases.push(phasors, used)
        self.past.push(phasors, used)
        if not self._lagged:
            return
        hop = phasors.shape[2]
        self._recent = np.concatenate([self._recent[..., hop:], phasors], axis=2)
        if self._lagged == "voice":
            copies = sliding_window_view(self._recent[:, 0], hop, axis=1)[:, len(LAGS) - 1 :: -1]
            self.lagged.push(copies, (copies != 0).mean(axis=2))
        else:
            self.lagged.push(self._recent[..., :hop], self._recent[..., 0] != 0)


class PlvEstimator:
    def __init__(self, source: SignalState, target: SignalState, by_lag: bool = False) -> None:
        self._source = source
        self._target = target
        self._plv = RunningPlv(source.phases, target.phases)
        self._shifted = (
            SurrogatePlv(source.past, target.past),
            SurrogatePlv(target.past, source.past),
        )
        self._by_lag = RunningPlv(source.lagged, target.lagged) if by_lag else None

    def step(self, age: int) -> None:
        """`age` counts the steps since the link began, or last began again."""
        for running in (self._plv, *self._shifted, self._by_lag):
            if running is not None:
                running.step(age)

    def result(self) -> ComparisonResult:
        one, other = (shifted.values() for shifted in self._shifted)
        tests = np.array([one, other.swapaxes(2, 3)]).swapaxes(0, 1)
        members = self._source.members, self._target.members
        return summarise(self._plv.matrix(), *members, tests, self._lags())

    def _lags(self) -> Floats | None:
        if self._by_lag is None:
            return None
        plv, _, known = self._by_lag.matrix()
        channels = self._target.members[0]
        with np.errstate(invalid="ignore"):
            return np.asarray(
                plv @ channels / (len(channels) if known is None else known @ channels)
            )


def summarise(
    matrix: Matrix, rows: Floats, columns: Floats, tests: Floats, lags: Floats | None = None
) -> ComparisonResult:
    """Takes the two sides' memberships, and as `tests` what `judge` takes."""
    found = means(matrix.values, matrix.known, rows, columns)
    (chance, p) = surrogate_test(*tests)
    if matrix.shares is None:
        return ComparisonResult(found, chance, p, np.ones(p.shape), lags)
    share = rows @ matrix.shares @ columns.T / np.outer(rows.sum(axis=1), columns.sum(axis=1))
    chance[share == 0] = p[share == 0] = np.nan
    return ComparisonResult(found, chance, p, share, lags)
