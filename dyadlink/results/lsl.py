"""The LSL streams of a site's live results. docs/results.md lists their channels."""

from collections.abc import Iterable, Mapping

import numpy as np
import pylsl
from pylsl.info import XMLElement

from dyadlink.acquisition.outlets import BUFFER_S, SOURCE_ID_PREFIX
from dyadlink.analysis_online.summary.array_layout import KINDS, ArrayLayout, Kind
from dyadlink.analysis_online.summary.scores import ScoreLabels, WindowScores
from dyadlink.analysis_online.trf.conditions import CONDITIONS
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from dyadlink.notices import Code, Notices
from dyadlink.signals import GRID_SFREQ, Floats, GridLayout, Signal

FORMAT_VERSION = 1
# Every stream begins with these: the time in the session, and the seconds from then to now.
TIME_CHANNELS = ("time", "age")
# A label takes liblsl 0.5 kB, read or not. This many suffice for the pairs of 2 x 64 channels.
MAX_LABELS = 40_000
# A sample of 16 MB. A larger stream is not opened.
MAX_VALUES = 4_000_000
# What a stream with more than MAX_LABELS channels keeps for a reader that has stopped reading.
LARGE_BUFFER_S = 2
STREAM_TYPES: dict[Kind, str] = {
    "channels": "SynchronyByChannel",
    "pairs": "SynchronyByPair",
    "lags": "SynchronyByLag",
}


class ResultStreams:
    """The outlets "<site> synchrony", "channels", "pairs", "lags" and "prediction".

    The prediction has 128 samples a second, and the others one for each window. The samples of the
    large streams are made only while they have a reader.
    """

    def __init__(
        self,
        site: str,
        analysis: Analysis,
        layout: GridLayout,
        labels: ScoreLabels,
        arrays: ArrayLayout,
        notices: Notices,
    ) -> None:
        self._site = site
        self._analysis = analysis
        self._labels = labels
        self._arrays = arrays
        self._synchrony = self._open_synchrony()

        self._details: dict[Kind, pylsl.StreamOutlet] = {}
        for kind in KINDS:
            if arrays.size(kind) > MAX_VALUES:
                notices.info(
                    Code.RESULT_STREAM_OMITTED,
                    f"A window has {arrays.size(kind):,} values by {kind}, too many for LSL. "
                    "Their means are still written.",
                    subject=kind,
                )
            elif arrays.size(kind):
                self._details[kind] = self._open_details(kind)

        self._predicted_channels = {name: layout[Signal("brain", name)] for name in labels.with_trf}
        self._prediction = self._open_prediction()

    @property
    def have_readers(self) -> bool:
        outlets = [self._synchrony, self._prediction, *self._details.values()]
        return any(outlet and outlet.have_consumers() for outlet in outlets)

    def push(
        self, scores: WindowScores, window: EngineWindow, timestamp_s: float, age_s: float
    ) -> None:
        """Publishes one window. `timestamp_s` is its end on this computer's clock."""
        times = np.array([window.end_s, age_s], np.float32)
        _push_sample(self._synchrony, times, self._labels.vector(scores), timestamp_s)
        if self._prediction and self._prediction.have_consumers():
            last_sample_s = timestamp_s - 1 / GRID_SFREQ
            self._prediction.push_chunk(self._prediction_chunk(window, age_s), last_sample_s)
        for kind, outlet in self._details.items():
            if outlet.have_consumers():
                _push_sample(outlet, times, self._arrays.vector(kind, window), timestamp_s)

    def _prediction_chunk(self, window: EngineWindow, age_s: float) -> Floats:
        """Returns the last hop's predicted and observed signals, as (samples, channels)."""
        hop = self._analysis.hop
        before_end_s = np.arange(hop, 0, -1) / GRID_SFREQ
        rows = [np.array([window.end_s - before_end_s, age_s + before_end_s])]
        for name, channels in self._predicted_channels.items():
            if prediction := window.speech.predictions.get(name):
                rows += [prediction.predicted, prediction.observed]
            else:
                rows.append(np.full((2 * len(channels), hop), np.nan))
        return np.ascontiguousarray(np.concatenate(rows).T, np.float32)

    def _open_synchrony(self) -> pylsl.StreamOutlet:
        labels = self._labels.labels()
        info = self._stream_info("synchrony", "Synchrony", len(labels))
        _describe_channels(info, [(label, "none") for label in labels])
        _append_element(info.desc(), "states", {"label": self._labels.states})
        _append_element(info.desc(), "conditions", {"label": CONDITIONS})
        return pylsl.StreamOutlet(info, max_buffered=BUFFER_S)

    def _open_details(self, kind: Kind) -> pylsl.StreamOutlet:
        size = self._arrays.size(kind)
        info = self._stream_info(kind, STREAM_TYPES[kind], size)
        is_large = size > MAX_LABELS
        if not is_large:
            _describe_channels(info, [(label, "none") for label in self._arrays.labels(kind)])
        described = info.desc().append_child("arrays")
        for array in self._arrays.slices[kind]:
            fields: dict[str, Iterable[object]] = {
                "measure": [array.comparison.measure],
                "source": [array.comparison.source],
                "target": [array.comparison.target],
                "first": [len(TIME_CHANNELS) + array.first],
                **array.axes,
            }
            _append_element(described, "array", fields)
        return pylsl.StreamOutlet(info, max_buffered=LARGE_BUFFER_S if is_large else BUFFER_S)

    def _open_prediction(self) -> pylsl.StreamOutlet | None:
        labels_and_units = [
            (f"{signal} {name} {channel.name}", channel.unit)
            for name, channels in self._predicted_channels.items()
            for signal in ("predicted", "observed")
            for channel in channels
        ]
        if not labels_and_units:
            return None
        info = self._stream_info("prediction", "Prediction", len(labels_and_units), GRID_SFREQ)
        _describe_channels(info, labels_and_units)
        return pylsl.StreamOutlet(info, max_buffered=BUFFER_S)

    def _stream_info(
        self, suffix: str, stream_type: str, n_values: int, sfreq: float | None = None
    ) -> pylsl.StreamInfo:
        """Describes a stream of `n_values` after the times. By default it has a sample a hop."""
        name = f"{self._site} {suffix}"
        n_channels = len(TIME_CHANNELS) + n_values
        if sfreq is None:
            sfreq = 1 / self._analysis.hop_s
        source_id = SOURCE_ID_PREFIX + name
        info = pylsl.StreamInfo(name, stream_type, n_channels, sfreq, "float32", source_id)
        about = {
            "format_version": [str(FORMAT_VERSION)],
            "window_s": [str(self._analysis.window_s)],
        }
        _append_element(info.desc(), "dyadlink", about)
        return info


def _push_sample(
    outlet: pylsl.StreamOutlet, times: Floats, values: Floats, timestamp_s: float
) -> None:
    sample = np.concatenate([times, values], dtype=np.float32)
    outlet.push_chunk(sample[np.newaxis], timestamp_s)  # which takes an array without converting it


def _describe_channels(info: pylsl.StreamInfo, labels_and_units: list[tuple[str, str]]) -> None:
    """Describes the time channels, and then these."""
    channels = info.desc().append_child("channels")
    times = [(label, "seconds") for label in TIME_CHANNELS]
    for label, unit in times + labels_and_units:
        _append_element(channels, "channel", {"label": [label], "type": ["misc"], "unit": [unit]})


def _append_element(parent: XMLElement, name: str, fields: Mapping[str, Iterable[object]]) -> None:
    """Appends an XML element that has a child for each value of each field."""
    element = parent.append_child(name)
    for key, values in fields.items():
        for value in values:
            element.append_child_value(key, str(value))
