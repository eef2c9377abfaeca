"""One comparison's PLV, with its surrogate test and, for a voice, its lags."""

from dyadlink.analysis_online.connectivity.by_lag import LagPlv
from dyadlink.analysis_online.connectivity.comparison_result import ComparisonResult, make_result
from dyadlink.analysis_online.connectivity.phasor_history import PhasorHistory
from dyadlink.analysis_online.connectivity.plv import PhasorWindow, RunningPlv
from dyadlink.analysis_online.connectivity.surrogate_plv import SurrogatePlv
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats, Phasors


class SignalState:
    """The phasors of one signal, shared by all the PLVs that it is in.

    The signal is a participant's channels, their residual after regressing out speech, or a voice.
    `region_mask` is (regions, channels). `window` serves the value, and `history` its test.
    """

    def __init__(self, analysis: Analysis, region_mask: Floats) -> None:
        n_channels = region_mask.shape[1]
        self.region_mask = region_mask
        self.window = PhasorWindow(
            len(analysis.bands), n_channels, analysis.hop, analysis.window_hops
        )
        self.history = PhasorHistory(analysis, region_mask)

    def push(self, phasors: Phasors, valid: Flags) -> None:
        """Takes (bands, channels, hop), which is zero where (bands, channels) is not `valid`."""
        self.window.push(phasors, valid)
        self.history.push(phasors, valid)


class PlvEstimator:
    """The running sums of one comparison. Each hop, push both signals and then call `step`."""

    def __init__(
        self, source: SignalState, target: SignalState, by_lag: LagPlv | None = None
    ) -> None:
        self._source = source
        self._target = target
        self._plv = RunningPlv(source.window, target.window)
        self._source_shifted = SurrogatePlv(source.history, target.history)
        self._target_shifted = SurrogatePlv(target.history, source.history)
        self._by_lag = by_lag

    def step(self, age: int) -> None:
        """`age` counts the steps since the sums began, or began again after a loss of signal."""
        self._plv.step(age)
        self._source_shifted.step(age)
        self._target_shifted.step(age)
        if self._by_lag:
            self._by_lag.step(age)

    def result(self) -> ComparisonResult:
        """Returns the result for the latest window."""
        surrogates = [
            self._source_shifted.surrogates(),
            self._target_shifted.surrogates().transposed(),
        ]
        return make_result(
            self._plv.pair_values(),
            self._source.region_mask,
            self._target.region_mask,
            surrogates,
            lags=self._by_lag.means() if self._by_lag else None,
        )
