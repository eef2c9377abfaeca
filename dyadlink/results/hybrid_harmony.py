"""Live values in the layout of Hybrid Harmony, on which its users have built their programs."""

import numpy as np
import pylsl

from dyadlink.acquisition.outlets import SOURCE_ID_PREFIX
from dyadlink.analysis_online.plan import Measure
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.notices import Code, Notices
from dyadlink.signals import Floats
from dyadlink.text import quote

OSC_ADDRESS = "/Rvalues/me"
# LSL counts the buffer of a stream with no sampling rate in hundreds of samples.
BUFFER_HUNDREDS = 2


class RValues:
    """Selects Hybrid Harmony's vector from a window: one measure, for each pair and band.

    The pairs are in the participants' order, and the band varies fastest.
    """

    def __init__(self, measures: list[Measure], measure_name: str) -> None:
        self.measure_name = measure_name
        self._indices = [
            index
            for index, measure in enumerate(measures)
            if measure.measure == measure_name and not measure.is_regional
        ]
        self.measures = [measures[index] for index in self._indices]

    def values(self, window: WindowScores) -> Floats | None:
        """Returns None if all are missing: Hybrid Harmony too is silent while it has no data."""
        values = window.scores.value[self._indices]
        return None if np.isnan(values).all() else values


class RValuesStream:
    """The LSL stream "RValues", described as Hybrid Harmony describes it."""

    def __init__(self, site: str, rvalues: RValues) -> None:
        self._rvalues = rvalues
        measures = rvalues.measures
        source_id = f"{SOURCE_ID_PREFIX}{site} RValues"
        info = pylsl.StreamInfo(
            "RValues", "Markers", len(measures), pylsl.IRREGULAR_RATE, "float32", source_id
        )
        info.set_channel_labels([str(measure) for measure in measures])
        info.desc().append_child_value("correlation", "R")
        mappings = info.desc().append_child("mappings")
        for comparison in dict.fromkeys(measure.comparison for measure in measures):
            mapping = mappings.append_child("mapping")
            mapping.append_child_value("from", comparison.source)
            mapping.append_child_value("to", comparison.target)
        self._outlet = pylsl.StreamOutlet(info, max_buffered=BUFFER_HUNDREDS)

    def push(self, window: WindowScores, timestamp_s: float) -> None:
        values = self._rvalues.values(window)
        if values is not None:
            self._outlet.push_sample(values.tolist(), timestamp_s)


def open_rvalues_stream(site: str, rvalues: RValues, notices: Notices) -> RValuesStream | None:
    """Returns the stream, or warns and returns None if the session lacks the chosen measure."""
    if rvalues.measures:
        return RValuesStream(site, rvalues)
    notices.warning(
        Code.RESULT_STREAM_OMITTED,
        f"There is no RValues stream, as this session gives no {quote(rvalues.measure_name)}.",
        "It takes two participants with an amplifier and, to regress out speech, a microphone.",
        subject="RValues",
    )
    return None
