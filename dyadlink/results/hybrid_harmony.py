"""The layout that Hybrid Harmony's users have built on: a value for each pair and band."""

import numpy as np
import pylsl

from dyadlink.acquisition.outlets import SOURCE_ID_PREFIX
from dyadlink.analysis_online.plan import Measure
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.notices import Code, Notices
from dyadlink.signals import Floats
from dyadlink.text import quote

ADDRESS = "/Rvalues/me"
# LSL counts the buffer of a stream with no rate in hundreds of samples.
BUFFER = 2


class RValues:
    """The pairs are in the participants' order, and the band varies fastest."""

    def __init__(self, measures: list[Measure], chosen: str) -> None:
        self._chosen = chosen
        self._measures = {
            at: measure
            for at, measure in enumerate(measures)
            if measure.measure == chosen and not measure.is_regional
        }
        self._outlet: pylsl.StreamOutlet | None = None

    def open_stream(self, site: str, notices: Notices) -> None:
        if not self._measures:
            notices.warning(
                Code.RESULT_STREAM_OMITTED,
                f"There is no RValues stream, as this session gives no {quote(self._chosen)}.",
                "It takes two participants with an amplifier and, to take speech out, a "
                "microphone.",
                subject="RValues",
            )
            return
        source_id = f"{SOURCE_ID_PREFIX}{site} RValues"
        info = pylsl.StreamInfo("RValues", "Markers", len(self._measures), 0, "float32", source_id)
        info.set_channel_labels([str(measure) for measure in self._measures.values()])
        info.desc().append_child_value("correlation", "R")
        mappings = info.desc().append_child("mappings")
        for link in dict.fromkeys(measure.comparison for measure in self._measures.values()):
            mapping = mappings.append_child("mapping")
            mapping.append_child_value("from", link.source).append_child_value("to", link.target)
        self._outlet = pylsl.StreamOutlet(info, max_buffered=BUFFER)

    def values(self, readout: WindowScores) -> Floats | None:
        """None if all are missing: Hybrid Harmony too is silent while it has no data."""
        values = readout.scores.value[list(self._measures)]
        return None if np.isnan(values).all() else values

    def push(self, readout: WindowScores, stamp_s: float) -> None:
        if self._outlet and (values := self.values(readout)) is not None:
            self._outlet.push_sample(values.tolist(), stamp_s)
