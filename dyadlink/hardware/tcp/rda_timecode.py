"""Recorder sends no trigger channel, so the timecode's is rebuilt from its markers."""

import dataclasses
import re

import numpy as np

from dyadlink.hardware.device import DeviceMarker, Reading

CODED = re.compile(r"(Stimulus/S|Response/R) *(\d{1,3})", re.ASCII)
# An edge is all that the timecode's reader looks for.
PULSE_SAMPLES = 2


class TimecodeLine:
    def __init__(self, bit: int) -> None:
        self._bit = bit
        self._ahead: list[int] = []

    def add_to(self, reading: Reading) -> Reading:
        """The reading with one more channel, and with that line taken out of its markers."""
        count = reading.data.shape[1]
        markers = []
        high = [at - reading.lost for at in self._ahead]
        prefix = "Response/R" if self._bit >= 8 else "Stimulus/S"
        weight = 1 << self._bit % 8
        for sample, text in reading.markers:
            match = CODED.fullmatch(text)
            if match and match[1] == prefix and int(match[2]) & weight:
                high += range(int(sample), int(sample) + PULSE_SAMPLES)
                if rest := int(match[2]) - weight:
                    markers.append(DeviceMarker(sample, f"{prefix}{rest:3d}"))
            else:
                markers.append(DeviceMarker(sample, text))
        line = np.zeros((1, count), np.float32)
        line[0, [at for at in high if 0 <= at < count]] = 1 << self._bit
        self._ahead = [at - count for at in high if count <= at < 2 * count + PULSE_SAMPLES]
        return dataclasses.replace(reading, data=np.vstack([reading.data, line]), markers=markers)
