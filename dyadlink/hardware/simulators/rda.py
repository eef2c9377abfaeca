"""Stands in for BrainVision Recorder's Remote Data Access server."""

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.simulators.served import ServedRecording
from dyadlink.hardware.simulators.server import Client, SamplePacer
from dyadlink.hardware.tcp import rda_decoder as rda
from dyadlink.hardware.tcp.channel_checks import split_marker_text

BLOCK_S = 0.02
# Not 1, so that a client that forgets to apply it is found out.
RESOLUTION = 0.5
INFO_VERSION = 2.0
# A marker's length in samples, and the channel number that means all channels.
MARKER_LENGTH = 1
ALL_CHANNELS = -1


class RdaSimulator:
    """Serves a recording as Recorder would.

    Trigger channels become S and R markers. Channels in volts are sent in µV, and others unscaled.
    """

    def __init__(self, served: ServedRecording, block_s: float = BLOCK_S) -> None:
        self._served = served
        channels = served.layout.channels
        self.pace = SamplePacer(served.layout.sfreq, block_s)
        self._rows = [row for row, channel in enumerate(channels) if channel.type != "stim"]
        self._channels = [channels[row] for row in self._rows]
        is_volts = np.array([channel.unit == "volts" for channel in self._channels])
        if not is_volts.any():
            raise DyadlinkError("Recorder sends EEG, and this has none. Serve it as fieldtrip.")
        self._values_per_unit = np.where(is_volts, 1e6, 1.0) / RESOLUTION  # (channels,)
        self.keys: dict[str, object] = {}
        self.remarks: list[str] = []
        if n_others := np.count_nonzero(~is_volts):
            self.remarks.append(f"{n_others} channels are not in volts, and will arrive as misc.")

    def serve(self, client: Client) -> None:
        client.send(self.encode_start())
        size = self.pace.block
        for start, stop in client.blocks(self.pace):
            blocks = [self.encode_block(first, first + size) for first in range(start, stop, size)]
            client.send(b"".join(blocks))

    def encode_start(self) -> bytes:
        """Returns the info and start messages."""
        n_channels = len(self._channels)
        interval_us = 1e6 / self._served.layout.sfreq
        resolutions = np.full(n_channels, RESOLUTION, "<f8").tobytes()
        names = "".join(f"{channel.name}\0" for channel in self._channels)
        units = "".join("µV\0" if c.unit == "volts" else f"{c.unit}\0" for c in self._channels)
        info = rda.INFO_FIELDS.pack(INFO_VERSION, n_channels, interval_us)
        info += resolutions + (names + units).encode("utf-16-le")
        start = rda.START_FIELDS.pack(n_channels, interval_us)
        start += resolutions + names.encode()
        return _message(rda.INFO, info) + _message(rda.START, start)

    def encode_block(self, start: int, stop: int) -> bytes:
        """Returns the data message for these samples."""
        values = self._served.read(start, stop)[self._rows].T * self._values_per_unit
        markers = [*self._served.markers(start, stop), *self._trigger_markers(start, stop)]
        number = (start // self.pace.block + 1) % 2**32
        parts = [rda.DATA_FIELDS.pack(number, stop - start, len(markers))]
        parts.append(values.astype("<f4", order="C").tobytes())
        parts += [_encode_marker(int(sample) - start, text) for sample, text in markers]
        return _message(rda.DATA_32, b"".join(parts))

    def _trigger_markers(self, start: int, stop: int) -> list[DeviceMarker]:
        """Returns a marker wherever the lower or the upper eight lines change to a code."""
        if self._served.trigger_row is None:
            return []
        first = max(0, start - 1)
        words = self._served.codes(first, stop)
        markers = []
        for prefix, codes in (("Stimulus/S", words & 0xFF), ("Response/R", (words >> 8) & 0xFF)):
            onsets = np.flatnonzero((np.diff(codes) != 0) & (codes[1:] != 0)) + 1
            for onset in onsets:
                markers.append(DeviceMarker(first + int(onset), f"{prefix}{codes[onset]:3d}"))
        return markers


def _encode_marker(sample: int, text: str) -> bytes:
    kind, value = split_marker_text(text)
    texts = f"{kind}\0{value}\0".encode()
    size = rda.MARKER_FIELDS.size + len(texts)
    return rda.MARKER_FIELDS.pack(size, sample, MARKER_LENGTH, ALL_CHANNELS) + texts


def _message(kind: int, body: bytes) -> bytes:
    return rda.HEADER.pack(rda.GUID, rda.HEADER.size + len(body), kind) + body
