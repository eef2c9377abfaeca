"""What the Python interface returns: one window, or a whole run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic

import mne
import numpy as np
from numpy.typing import NDArray

from dyadlink.analysis_online.plan import LAGS_S, Comparison, Measure
from dyadlink.analysis_online.summary.accumulators import NanMean
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.analysis_online.trf.conditions import CONDITIONS, MEL_SUFFIX
from dyadlink.analysis_online.window import EngineWindow, Number, Scores
from dyadlink.api.index import ResultIndex, unknown_name_error
from dyadlink.errors import DyadlinkError
from dyadlink.results.evaluation import Evaluation, EvaluationListener
from dyadlink.results.trf_files import to_evokeds
from dyadlink.signals import Floats, Signal


@dataclass(frozen=True)
class Synchrony(Generic[Number]):
    """A measure of synchrony with its surrogate test. A missing number is NaN.

    `chance` is the surrogate (chance) level, and `p` holds for one window and band. `left_out` is
    the fraction of the window's data that was rejected or missing.
    """

    value: Number
    chance: Number
    p: Number
    left_out: Number


@dataclass(frozen=True)
class Trf:
    """A temporal response function, and how well it predicted `seconds` of data it had not seen.

    `evokeds` has one `mne.Evoked` for the envelope, or one for each mel band. `r` is the
    correlation of prediction and data: the mean of `r_by_channel`. `alpha` is the ridge penalty.
    """

    evokeds: list[mne.Evoked]
    r: float
    r_by_channel: Floats
    seconds: float
    alpha: float


class _PairsAndLags:
    """The arrays by channel pair and by lag that `Window` and `Results` both offer.

    They are laid out as in `EngineWindow`. `pairs` is None if they were not kept.
    """

    def __init__(
        self,
        index: ResultIndex,
        pairs: Mapping[Comparison, Floats] | None,
        lags: Mapping[Comparison, Floats],
    ) -> None:
        self._index = index
        self._pairs = pairs
        self._lags = lags

    def pairs(self, measure: str, source: str, target: str, band: str) -> Floats:
        """Returns (source's channels, target's channels). A voice counts as one channel."""
        comparison, is_reversed = self._index.comparison(measure, source, target)
        band_index = self._index.band_index(band)
        if self._pairs is None:
            raise DyadlinkError("These windows have no pairs. Make the Engine with pairs=True.")
        if comparison not in self._pairs:
            ch_names = self._index.ch_names
            n_rows = 1 if measure == "brain_audio" else len(ch_names[source])
            return np.full((n_rows, len(ch_names[target])), np.nan)
        matrix = self._pairs[comparison][band_index]
        return np.array(matrix.T if is_reversed else matrix)

    def lags(self, source: str, target: str, band: str) -> tuple[Floats, Floats]:
        """Returns the lags in seconds, and `brain_audio` at each.

        A positive lag means that the brain follows the voice.
        """
        comparison, _ = self._index.comparison("brain_audio", source, target)
        band_index = self._index.band_index(band)
        if comparison not in self._lags:
            return LAGS_S.copy(), np.full(len(LAGS_S), np.nan)
        return LAGS_S.copy(), np.array(self._lags[comparison][band_index])


class Window(_PairsAndLags):
    """The engine's values for the window that ends at `time_s`.

    By participant, `speaking` says whether they speak at that time, `conditions` has their TRF's
    condition, and `running_r` how well their TRF has been predicting.
    """

    def __init__(self, index: ResultIndex, window: EngineWindow, with_pairs: bool) -> None:
        super().__init__(index, window.pairs if with_pairs else None, window.lags)
        speech = window.speech
        self.time_s = window.end_s
        self.speaking = {name: bool(flags[-1]) for name, flags in speech.speaking.items()}
        self.conditions = dict(speech.conditions)
        self.running_r = {name: prediction.r for name, prediction in speech.predictions.items()}
        self._scores = window.scores

    def get(
        self,
        measure: str,
        source: str,
        target: str,
        band: str,
        *,
        source_region: str = "",
        target_region: str = "",
    ) -> Synchrony[float]:
        """Returns the average across all pairs of channels, or across those of two regions."""
        wanted = Measure(measure, source, target, band, source_region, target_region)
        index = self._index.measure_index(wanted)
        return Synchrony(*(float(field[index]) for field in self._scores))


class RunCollector(EvaluationListener):
    """Collects what `Results` needs of a run: each window's scores, and the arrays' means."""

    def __init__(self) -> None:
        self.times_s: list[float] = []
        self.scores: list[Floats] = []  # each (the fields of Scores, measures)
        self.pairs: dict[Comparison, NanMean] = {}
        self.lags: dict[Comparison, NanMean] = {}

    def on_window(self, scores: WindowScores, window: EngineWindow) -> None:
        self.times_s.append(window.end_s)
        self.scores.append(np.array(window.scores))  # one array takes less memory than four
        _add_arrays(self.pairs, window.pairs)
        _add_arrays(self.lags, window.lags)


def _add_arrays(means: dict[Comparison, NanMean], arrays: Mapping[Comparison, Floats]) -> None:
    for comparison, array in arrays.items():
        if comparison not in means:
            means[comparison] = NanMean(array.shape)
        means[comparison].add(array)


class Results(_PairsAndLags):
    """A whole run, whose windows end at `times_s`. `pairs` and `lags` average across the windows.

    `ch_names` has each participant's analysed channels, and `notes` the warnings.
    """

    def __init__(self, evaluation: Evaluation, collected: RunCollector, notes: list[str]) -> None:
        if not collected.times_s:
            raise DyadlinkError(
                f"The data are shorter than one window of {evaluation.analysis.window_s:g} s. Give "
                "more, or a shorter window_s."
            )
        pairs = {comparison: running.mean() for comparison, running in collected.pairs.items()}
        lags = {comparison: running.mean() for comparison, running in collected.lags.items()}
        super().__init__(ResultIndex(evaluation), pairs, lags)
        self.times_s: Floats = np.array(collected.times_s)
        self.ch_names = self._index.ch_names
        self.notes = notes
        self._measures = evaluation.plan.measures
        # Each field is (windows, measures).
        self._scores: Scores[Floats] = Scores(*np.stack(collected.scores, axis=1))
        self._trfs = TrfSnapshot(evaluation)

    def get(
        self,
        measure: str,
        source: str,
        target: str,
        band: str,
        *,
        source_region: str = "",
        target_region: str = "",
    ) -> Synchrony[Floats]:
        """As `Window.get`, with each field as (windows,)."""
        wanted = Measure(measure, source, target, band, source_region, target_region)
        index = self._index.measure_index(wanted)
        return Synchrony(*(field[:, index].copy() for field in self._scores))

    def table(self) -> dict[str, NDArray[Any]]:
        """Returns columns with a row for each window and value, for `pandas.DataFrame`."""
        columns = {"time": np.repeat(self.times_s, len(self._measures))}
        for column in Measure._fields:
            names = np.array([getattr(measure, column) for measure in self._measures], dtype=object)
            columns[column] = np.tile(names, len(self.times_s))
        for column, field in self._scores._asdict().items():
            columns[column] = field.flatten()
        return columns

    def trf(self, participant: str, condition: str = "always", *, mel: bool = False) -> Trf:
        """Returns the TRF of one condition, from the envelope or from the mel bands."""
        return self._trfs.get(participant, condition, mel)


class TrfSnapshot:
    """An evaluation's TRFs as they are now, looked up by a caller's names."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._trfs = evaluation.engine.trfs()
        self._settings = evaluation.analysis.trf
        self._layout = evaluation.layout

    def get(self, participant: str, condition: str, mel: bool) -> Trf:
        """Returns one TRF in its public form, or says why there is none."""
        if not self._trfs:
            raise DyadlinkError("There is no TRF without speech. Give voices.")
        if participant not in self._trfs:
            raise unknown_name_error("TRF of", participant, self._trfs)
        if condition not in CONDITIONS:
            raise unknown_name_error("condition", condition, CONDITIONS)
        if mel and not self._settings.mel:
            raise DyadlinkError('There is no mel TRF. Add "trf": {"mel": True} to analysis.')
        key = condition + MEL_SUFFIX if mel else condition
        trf = self._trfs[participant][key]
        channels = self._layout[Signal("brain", participant)]
        evokeds = to_evokeds(trf, channels, key, self._settings)
        r = np.nan if trf.r is None else trf.r
        return Trf(evokeds, r, trf.r_by_channel.copy(), trf.seconds, trf.alpha)
