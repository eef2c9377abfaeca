"""Publishes each window on LSL. A stream's samples are made only while somebody reads it."""

import itertools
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
TIMES = ["time", "age"]
# A label takes liblsl 0.5 kB, read or not. This many suffice for the pairs of 2 x 64 channels.
MAX_LABELS = 40_000
MAX_VALUES = 4_000_000
# What is kept for a reader of a large stream who has stopped reading.
LARGE_BUFFER_S = 2
TYPES: dict[Kind, str] = {
    "channels": "SynchronyByChannel",
    "pairs": "SynchronyByPair",
    "lags": "SynchronyByLag",
}


class ResultStreams:
    def __init__(
        self,
        site: str,
        analysis: Analysis,
        layout: GridLayout,
        legend: ScoreLabels,
        details: ArrayLayout,
        notices: Notices,
    ) -> None:
        self._site = site
        self._analysis = analysis
        self._legend = legend
        self._details = details
        self._summary = self._open_summary()
        self._detailed: dict[Kind, pylsl.StreamOutlet] = {}
        for kind in KINDS:
            if details.size(kind) > MAX_VALUES:
                notices.info(
                    Code.RESULT_STREAM_OMITTED,
                    f"A window has {details.size(kind):,} values by {kind}, too many for LSL. "
                    "Their means are still written.",
                    subject=kind,
                )
            elif details.size(kind):
                self._detailed[kind] = self._open_details(kind)
        brains = {name: layout[Signal("brain", name)] for name in legend.with_trf}
        self._heights = {name: len(channels) for name, channels in brains.items()}
        labels = [
            (f"{what} {name} {channel.name}", channel.unit)
            for name, channels in brains.items()
            for what, channel in itertools.product(("predicted", "observed"), channels)
        ]
        self._prediction = None
        if labels:
            info = self._info("prediction", "Prediction", len(labels) + len(TIMES), GRID_SFREQ)
            _label(info, labels)
            self._prediction = pylsl.StreamOutlet(info, max_buffered=BUFFER_S)

    @property
    def are_read(self) -> bool:
        outlets = [self._summary, self._prediction, *self._detailed.values()]
        return any(outlet and outlet.have_consumers() for outlet in outlets)

    def push(
        self, readout: WindowScores, window: EngineWindow, stamp_s: float, age_s: float
    ) -> None:
        """`stamp_s` is the window's end in this computer's clock."""
        times = np.array([window.end_s, age_s], np.float32)
        _push(self._summary, times, self._legend.vector(readout), stamp_s)
        if self._prediction and self._prediction.have_consumers():
            self._prediction.push_chunk(self._predicted(window, age_s), stamp_s - 1 / GRID_SFREQ)
        for kind, outlet in self._detailed.items():
            if outlet.have_consumers():
                _push(outlet, times, self._details.vector(kind, window), stamp_s)

    def _predicted(self, window: EngineWindow, age_s: float) -> Floats:
        """The last hop, as (samples, channels)."""
        before_s = np.arange(self._analysis.hop, 0, -1) / GRID_SFREQ
        rows = [np.array([window.end_s - before_s, age_s + before_s])]
        for name, height in self._heights.items():
            if prediction := window.speech.predictions.get(name):
                rows += [prediction.predicted, prediction.observed]
            else:
                rows.append(np.full((2 * height, len(before_s)), np.nan))
        return np.ascontiguousarray(np.concatenate(rows).T, np.float32)

    def _open_summary(self) -> pylsl.StreamOutlet:
        labels = self._legend.labels()
        info = self._info("synchrony", "Synchrony", len(TIMES) + len(labels))
        _label(info, ((label, "none") for label in labels))
        _describe(info.desc(), "states", {"label": self._legend.states})
        _describe(info.desc(), "conditions", {"label": CONDITIONS})
        return pylsl.StreamOutlet(info, max_buffered=BUFFER_S)

    def _open_details(self, kind: Kind) -> pylsl.StreamOutlet:
        size = self._details.size(kind)
        info = self._info(kind, TYPES[kind], len(TIMES) + size)
        if size <= MAX_LABELS:
            _label(info, ((label, "none") for label in self._details.labels(kind)))
        arrays = info.desc().append_child("arrays")
        for part in self._details.slices[kind]:
            names = {key: [text] for key, text in part.comparison._asdict().items()}
            _describe(arrays, "array", {**names, "first": [len(TIMES) + part.first], **part.axes})
        return pylsl.StreamOutlet(
            info, max_buffered=BUFFER_S if size <= MAX_LABELS else LARGE_BUFFER_S
        )

    def _info(self, what: str, kind: str, n_channels: int, sfreq: float = 0) -> pylsl.StreamInfo:
        name = f"{self._site} {what}"
        sfreq = sfreq or 1 / self._analysis.hop_s
        info = pylsl.StreamInfo(name, kind, n_channels, sfreq, "float32", SOURCE_ID_PREFIX + name)
        about = {
            "format_version": [str(FORMAT_VERSION)],
            "window_s": [str(self._analysis.window_s)],
        }
        _describe(info.desc(), "dyadlink", about)
        return info


def _push(outlet: pylsl.StreamOutlet, times: Floats, values: Floats, stamp_s: float) -> None:
    outlet.push_chunk(np.concatenate([times, values], dtype=np.float32)[None], stamp_s)


def _label(info: pylsl.StreamInfo, labels_and_units: Iterable[tuple[str, str]]) -> None:
    channels = info.desc().append_child("channels")
    for label, unit in itertools.chain(((time, "seconds") for time in TIMES), labels_and_units):
        _describe(channels, "channel", {"label": [label], "type": ["misc"], "unit": [unit]})


def _describe(parent: XMLElement, name: str, fields: Mapping[str, Iterable[object]]) -> None:
    element = parent.append_child(name)
    for key, values in fields.items():
        for value in values:
            element.append_child_value(key, str(value))
