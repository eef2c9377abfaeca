"""Stands in for BrainVision Recorder."""

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.simulators.served import ServedRecording
from dyadlink.hardware.simulators.server import Client, SamplePacer
from dyadlink.hardware.tcp import rda_decoder as rda

BLOCK_S = 0.02
# Not 1, so that a reader who forgets to apply it is found out.
RESOLUTION = 0.5
INFO_VERSION = 2.0


class RdaSimulator:
    """Trigger channels become S and R markers. What is not in volts goes in its SI unit."""

    def __init__(self, served: ServedRecording, block_s: float = BLOCK_S) -> None:
        self._served = served
        channels = served.layout.channels
        self.pace = SamplePacer(served.layout.sfreq, block_s)
        self._rows = [at for at, channel in enumerate(channels) if channel.type != "stim"]
        self._channels = [channels[at] for at in self._rows]
        is_volts = np.array([channel.unit == "volts" for channel in self._channels])
        if not is_volts.any():
            raise DyadlinkError("Recorder sends EEG, and this has none. Serve it as fieldtrip.")
        self._counts = np.where(is_volts, 1e6, 1.0) / RESOLUTION
        self.keys: dict[str, object] = {}
        self.remarks: list[str] = []
        if others := np.count_nonzero(~is_volts):
            self.remarks.append(f"{others} channels are not in volts, and will arrive as misc.")

    def talk(self, client: Client) -> None:
        client.send(self.greeting())
        for start, stop in client.blocks(self.pace):
            size = self.pace.block
            client.send(b"".join(self.block(at, at + size) for at in range(start, stop, size)))

    def greeting(self) -> bytes:
        count = len(self._channels)
        interval_us = 1e6 / self._served.layout.sfreq
        resolutions = np.full(count, RESOLUTION, "<f8").tobytes()
        names = "".join(f"{channel.name}\0" for channel in self._channels)
        units = "".join("µV\0" if c.unit == "volts" else f"{c.unit}\0" for c in self._channels)
        info = rda.INFO_FIELDS.pack(INFO_VERSION, count, interval_us) + resolutions
        start = rda.START_FIELDS.pack(count, interval_us) + resolutions + names.encode()
        return _message(rda.INFO, info + (names + units).encode("utf-16-le")) + _message(
            rda.START, start
        )

    def block(self, start: int, stop: int) -> bytes:
        values = self._served.read(start, stop)[self._rows].T * self._counts
        markers = [*self._served.markers(start, stop), *self._triggers(start, stop)]
        number = (start // self.pace.block + 1) % 2**32
        parts = [rda.DATA_FIELDS.pack(number, stop - start, len(markers))]
        parts.append(values.astype("<f4", order="C").tobytes())
        for sample, text in markers:
            kind, _, value = text.partition("/") if text.strip("/") == text else (text, "", "")
            texts = f"{kind}\0{value}\0".encode()
            size = rda.MARKER_FIELDS.size + len(texts)
            parts.append(rda.MARKER_FIELDS.pack(size, int(sample) - start, 1, -1) + texts)
        return _message(rda.DATA_32, b"".join(parts))

    def _triggers(self, start: int, stop: int) -> list[DeviceMarker]:
        if self._served.trigger_row is None:
            return []
        first = max(0, start - 1)
        codes = self._served.codes(first, stop)
        markers = []
        for kind, lines in (("Stimulus/S", codes & 0xFF), ("Response/R", codes >> 8 & 0xFF)):
            for at in np.flatnonzero((np.diff(lines) != 0) & (lines[1:] != 0)) + 1:
                markers.append(DeviceMarker(first + int(at), f"{kind}{lines[at]:3d}"))
        return markers


def _message(kind: int, body: bytes) -> bytes:
    return rda.HEADER.pack(rda.GUID, rda.HEADER.size + len(body), kind) + body
