"""What the Python interface gives back: one window, or a whole run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import mne
import numpy as np
from numpy.typing import NDArray

from dyadlink.analysis_online import engine as core
from dyadlink.analysis_online.plan import LAGS_S, Comparison, Measure
from dyadlink.analysis_online.trf.conditions import CONDITIONS, MEL_SUFFIX
from dyadlink.api.index import ResultIndex, unknown
from dyadlink.config import Analysis
from dyadlink.errors import DyadlinkError
from dyadlink.results.trf_files import to_evokeds
from dyadlink.signals import Floats, GridLayout, Signal

Number = TypeVar("Number", float, Floats)


@dataclass(frozen=True)
class Synchrony(Generic[Number]):
    """A measure, its chance level, its p, and the share of the data left out. Missing is NaN."""

    value: Number
    chance: Number
    p: Number
    left_out: Number


@dataclass(frozen=True)
class Trf:
    """A TRF, and how well it has predicted `seconds` of data that it had not seen.

    `evokeds` has one `mne.Evoked` for the envelope, or one for each mel band.
    """

    evokeds: list[mne.Evoked]
    r: float
    r_by_channel: Floats
    seconds: float
    alpha: float


class _Arrays:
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
        """As (source's channels, target's channels). A voice counts as one channel."""
        link, is_reversed = self._index.link(measure, source, target)
        at = self._index.band(band)
        names = self._index.ch_names
        if self._pairs is None:
            raise DyadlinkError("These windows have no pairs. Make the Engine with pairs=True.")
        if link not in self._pairs:
            rows = 1 if measure == "brain_audio" else len(names[source])
            return np.full((rows, len(names[target])), np.nan)
        return np.array(self._pairs[link][at].T if is_reversed else self._pairs[link][at])

    def lags(self, source: str, target: str, band: str) -> tuple[Floats, Floats]:
        """The lags in seconds, and `brain_audio` at each. Positive means that the brain follows."""
        link = self._index.link("brain_audio", source, target)[0]
        at = self._index.band(band)
        values = self._lags[link][at] if link in self._lags else np.nan * LAGS_S
        return LAGS_S.copy(), np.array(values)


class Window(_Arrays):
    """The engine's values for the window that ends at `time_s`."""

    def __init__(self, index: ResultIndex, window: core.EngineWindow, with_pairs: bool) -> None:
        super().__init__(index, window.pairs if with_pairs else None, window.lags)
        self.time_s = window.end_s
        self.speaking = {name: bool(flags[-1]) for name, flags in window.speech.speaking.items()}
        self.conditions = dict(window.speech.conditions)
        self.running_r = {name: made.r for name, made in window.speech.predictions.items()}
        self._numbers = _numbers(window)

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
        """The mean over all pairs of channels, or over those of two regions."""
        at = self._index.place(Measure(measure, source, target, band, source_region, target_region))
        value, chance, p, left_out = (float(number) for number in self._numbers[:, at])
        return Synchrony(value, chance, p, left_out)


class Results(_Arrays):
    """A whole run. `pairs` and `lags` are means over its windows, which end at `times_s`."""

    def __init__(
        self,
        engine: core.OnlineEngine,
        analysis: Analysis,
        layout: GridLayout,
        windows: Iterable[core.EngineWindow],
    ) -> None:
        pairs = _ArrayMeans()
        lags = _ArrayMeans()
        times_s = []
        numbers = []
        for window in windows:
            pairs.add(window.pairs)
            lags.add(window.lags)
            times_s.append(window.end_s)
            numbers.append(_numbers(window))
        if not times_s:
            raise DyadlinkError(
                f"The data are shorter than one window of {analysis.window_s:g} s. Give more, or "
                "a shorter window_s."
            )
        super().__init__(ResultIndex(analysis, layout, engine.plan), pairs.means(), lags.means())
        self.times_s: Floats = np.array(times_s)
        self.ch_names = self._index.ch_names
        self.notes: list[str] = []
        self._measures = engine.plan.measures
        self._numbers = np.stack(numbers, axis=1)
        self._trfs = Trfs(engine, analysis, layout)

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
        """As `Window.get`, with a number for each window."""
        at = self._index.place(Measure(measure, source, target, band, source_region, target_region))
        value, chance, p, left_out = self._numbers[:, :, at].astype(float)
        return Synchrony(value, chance, p, left_out)

    def table(self) -> dict[str, NDArray[Any]]:
        """Columns with a row for each window and value, as `pandas.DataFrame` takes them."""
        columns = {"time": np.repeat(self.times_s, len(self._measures))}
        for field in Measure._fields:
            names = np.array([getattr(measure, field) for measure in self._measures], dtype=object)
            columns[field] = np.tile(names, len(self.times_s))
        rows = self._numbers.reshape(len(self._numbers), -1).astype(float)
        return columns | dict(zip(("value", "chance", "p", "left_out"), rows, strict=True))

    def trf(self, participant: str, condition: str = "always", *, mel: bool = False) -> Trf:
        """The TRF of one condition, from the envelope or from the mel bands."""
        return self._trfs.get(participant, condition, mel)


class Trfs:
    """An engine's TRFs as they stand now."""

    def __init__(self, engine: core.OnlineEngine, analysis: Analysis, layout: GridLayout) -> None:
        self._trfs = engine.trfs()
        self._settings = analysis.trf
        self._layout = layout

    def get(self, participant: str, condition: str, mel: bool) -> Trf:
        if not self._trfs:
            raise DyadlinkError("There is no TRF without speech. Give voices.")
        if participant not in self._trfs:
            raise unknown("TRF of", participant, self._trfs)
        if condition not in CONDITIONS:
            raise unknown("condition", condition, CONDITIONS)
        if mel and not self._settings.mel:
            raise DyadlinkError('There is no mel TRF. Add "trf": {"mel": True} to analysis.')
        key = condition + MEL_SUFFIX if mel else condition
        trf = self._trfs[participant][key]
        channels = self._layout[Signal("brain", participant)]
        evokeds = to_evokeds(trf, channels, key, self._settings)
        r = np.nan if trf.r is None else trf.r
        return Trf(evokeds, r, trf.r_by_channel.copy(), trf.seconds, trf.alpha)


class _ArrayMeans:
    """Of arrays by link, each element over the windows in which it is not NaN."""

    def __init__(self) -> None:
        self._sums: dict[Comparison, tuple[Floats, NDArray[np.int32]]] = {}

    def add(self, arrays: Mapping[Comparison, Floats]) -> None:
        for link, array in arrays.items():
            if link not in self._sums:
                self._sums[link] = np.zeros(array.shape), np.zeros(array.shape, np.int32)
            (total, count) = self._sums[link]
            known = ~np.isnan(array)
            total += array if known.all() else np.where(known, array, 0)
            count += known

    def means(self) -> dict[Comparison, Floats]:
        return {link: total / np.where(n, n, np.nan) for link, (total, n) in self._sums.items()}


def _numbers(window: core.EngineWindow) -> Floats:
    return np.array(window.scores)
