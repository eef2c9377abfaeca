"""Rebuilds the timecode's channel from Recorder's markers, since RDA has no trigger channel."""

import dataclasses
import re

import numpy as np

from dyadlink.hardware.device import DeviceMarker, Reading

# Recorder makes an S marker of the lower eight trigger lines, and an R marker of the upper eight.
TRIGGER_MARKER = re.compile(r"(?P<prefix>Stimulus/S|Response/R) *(?P<code>\d{1,3})", re.ASCII)
LINES_PER_MARKER = 8
# The timecode's decoder looks only for rising edges, so any short pulse will do.
PULSE_SAMPLES = 2


class TimecodeLine:
    """Moves one trigger line, `bit`, out of the markers and into a channel of pulses."""

    def __init__(self, bit: int) -> None:
        self._level = 1 << bit
        self._prefix = "Stimulus/S" if bit < LINES_PER_MARKER else "Response/R"
        self._mask = 1 << (bit % LINES_PER_MARKER)
        # The high samples that lie in the next reading, counted from the end of the last.
        self._carried: list[int] = []

    def add_to(self, reading: Reading) -> Reading:
        """Returns the reading with one more channel, and that line taken out of its markers."""
        n_samples = reading.data.shape[1]
        high = [sample - reading.lost for sample in self._carried]
        markers = []
        for sample, text in reading.markers:
            code = self._code_in(text)
            if not code & self._mask:
                markers.append(DeviceMarker(sample, text))
                continue
            high += range(int(sample), int(sample) + PULSE_SAMPLES)
            other_lines = code - self._mask
            if other_lines:
                markers.append(DeviceMarker(sample, f"{self._prefix}{other_lines:3d}"))
        channel = np.zeros((1, n_samples), np.float32)
        channel[0, [sample for sample in high if 0 <= sample < n_samples]] = self._level
        beyond = [sample - n_samples for sample in high]
        self._carried = [sample for sample in beyond if 0 <= sample < n_samples + PULSE_SAMPLES]
        data = np.vstack([reading.data, channel])
        return dataclasses.replace(reading, data=data, markers=markers)

    def _code_in(self, text: str) -> int:
        """Returns a marker's code if it is for our line's group of eight, and otherwise 0."""
        match = TRIGGER_MARKER.fullmatch(text)
        return int(match["code"]) if match and match["prefix"] == self._prefix else 0
