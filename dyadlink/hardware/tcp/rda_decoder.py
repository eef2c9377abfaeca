"""Decodes the Remote Data Access (RDA) stream of BrainVision Recorder.

Every message is a `HEADER` and a body, little-endian. A start message describes the channels. Each
data message then has a numbered block of samples, and the markers within it.
"""

import struct
from typing import NamedTuple

import numpy as np

from dyadlink.channel_names import typed_by_name
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker, Reading
from dyadlink.hardware.tcp.channel_checks import (
    MAX_MESSAGE_BYTES,
    as_text,
    check_set_up,
    marker_text,
    unique_names,
)
from dyadlink.signals import Channel, Floats, Layout

GUID = bytes.fromhex("8e45584396c9864caf4a98bbf6c91450")
# The GUID, the size with this header, and the type of message.
HEADER = struct.Struct("<16sII")
START = 1
DATA_16 = 2
STOP = 3
DATA_32 = 4
INFO = 9
SAMPLE_TYPES = {DATA_16: "<i2", DATA_32: "<f4"}
# Channels, and the sampling interval in µs. Then each channel's resolution, and each one's name.
START_FIELDS = struct.Struct("<Id")
# A version, and then as in a start message, with UTF-16 names and after them the units.
INFO_FIELDS = struct.Struct("<dId")
RESOLUTION_BYTES = 8
# The block's number, samples and markers. Then the values as (samples, channels), and the markers.
DATA_FIELDS = struct.Struct("<III")
# Its size, its sample in the block, its length and its channel. Then its type and its description.
MARKER_FIELDS = struct.Struct("<IiIi")
# An info message that is larger than this is ignored.
MAX_INFO_BYTES = 1 << 20
MAX_MARKERS = 10_000
# If the block number jumps further ahead than this, the count has restarted.
MAX_MISSED_BLOCKS = 100_000

# What each unit is in volts, or in siemens. With no unit, values are in microvolts.
VOLTS = {"": 1e-6, "µV": 1e-6, "μV": 1e-6, "uV": 1e-6, "nV": 1e-9, "mV": 1e-3, "V": 1.0}
SI_FACTORS = VOLTS | {"µS": 1e-6, "μS": 1e-6, "uS": 1e-6}


class _StartMessage(NamedTuple):
    """The start message's body, and the factors from its values to SI units as (channels,)."""

    body: bytes
    scales: Floats


class RdaDecoder:
    """Turns the bytes of one monitoring run, split anywhere, into readings.

    `layout` is known once the start message has been decoded. When Recorder stops, or a message is
    damaged, `next_reading` raises a `DyadlinkError`.
    """

    def __init__(self) -> None:
        self.layout: Layout | None = None
        self._bytes = bytearray()
        self._start: _StartMessage | None = None
        self._info_body = b""
        self._last_block_number: int | None = None
        self._n_blocks = 0
        self._n_samples = 0

    def feed(self, data: bytes | memoryview) -> None:
        self._bytes += data

    def next_reading(self) -> Reading | None:
        """Returns the next block of samples, if all of its bytes have been fed."""
        while message := self._next_message():
            kind, body = message
            try:
                if kind in SAMPLE_TYPES and self._start:
                    return self._decode_block(body, SAMPLE_TYPES[kind], self._start.scales)
                self._handle_control(kind, body)
            except (struct.error, ValueError):
                raise DyadlinkError(
                    f"Recorder sent a damaged message of type {kind}. Restart its monitoring."
                ) from None
        return None

    def _next_message(self) -> tuple[int, bytes] | None:
        """Removes the first message from the buffer, and returns its type and body."""
        if not GUID.startswith(self._bytes[: len(GUID)]):
            raise DyadlinkError(
                "What came is not Recorder's Remote Data Access. Check the port in address."
            )
        if len(self._bytes) < HEADER.size:
            return None
        _, size, kind = HEADER.unpack_from(self._bytes)
        if not HEADER.size <= size <= MAX_MESSAGE_BYTES:
            raise DyadlinkError(
                f"Recorder announces a message of {size} bytes. Restart its monitoring."
            )
        if len(self._bytes) < size:
            return None
        body = bytes(memoryview(self._bytes)[HEADER.size : size])
        del self._bytes[:size]
        return kind, body

    def _handle_control(self, kind: int, body: bytes) -> None:
        if kind == INFO and len(body) <= MAX_INFO_BYTES:
            self._info_body = body
        elif self._start is None:
            if kind == START:
                self._decode_start(body)
        elif kind == STOP or (kind == START and body != self._start.body):
            raise DyadlinkError("Recorder has stopped monitoring. Start it again.")

    def _decode_start(self, body: bytes) -> None:
        n_channels, interval_us = START_FIELDS.unpack_from(body)
        sfreq = 1e6 / interval_us if interval_us else 0.0
        check_set_up(n_channels, sfreq)
        resolutions = np.frombuffer(body, "<f8", n_channels, START_FIELDS.size)
        if not np.all(np.isfinite(resolutions) & (resolutions != 0)):
            raise ValueError("a resolution is zero or not finite")
        name_bytes = body[START_FIELDS.size + resolutions.nbytes :]
        names = [as_text(name) for name in name_bytes.split(b"\0", n_channels)[:n_channels]]
        if len(names) < n_channels:
            raise ValueError("too few channel names")
        units = _decode_units(self._info_body, names)
        declared = [
            Channel(name, "eeg", "volts") if unit in VOLTS else Channel(name, "misc", "none")
            for name, unit in zip(unique_names(names), units, strict=True)
        ]
        channels = typed_by_name(declared)
        factors = [
            1.0 if channel.type == "stim" else SI_FACTORS.get(unit, 1.0)
            for channel, unit in zip(channels, units, strict=True)
        ]
        self._start = _StartMessage(body, resolutions * factors)
        self.layout = Layout(sfreq, channels)

    def _decode_block(self, body: bytes, dtype: str, scales: Floats) -> Reading:
        number, n_samples, n_markers = DATA_FIELDS.unpack_from(body)
        n_channels = len(scales)
        values = np.frombuffer(body, dtype, n_samples * n_channels, DATA_FIELDS.size)
        markers = _decode_markers(body, DATA_FIELDS.size + values.nbytes, n_markers)
        lost = self._samples_lost_before(number)
        self._last_block_number = number
        self._n_blocks += 1
        self._n_samples += n_samples
        data = np.empty((n_samples, n_channels), np.float32)
        with np.errstate(all="ignore"):  # the values may be NaN, infinite or huge
            np.multiply(values.reshape(data.shape), scales, out=data)
        return Reading(data.T, lost=lost, markers=markers)

    def _samples_lost_before(self, block_number: int) -> int:
        if self._last_block_number is None:
            return 0
        n_missed = (block_number - self._last_block_number - 1) % 2**32
        if n_missed > MAX_MISSED_BLOCKS:
            raise DyadlinkError("Recorder has begun to count its blocks anew. Leave it monitoring.")
        # Blocks can differ in length, so the missed ones are assumed to have the mean length.
        return round(n_missed * self._n_samples / self._n_blocks) if n_missed else 0


def _decode_markers(body: bytes, offset: int, n_markers: int) -> list[DeviceMarker]:
    if n_markers > MAX_MARKERS:
        raise ValueError("too many markers")
    markers = []
    for _ in range(n_markers):
        size, sample, _, _ = MARKER_FIELDS.unpack_from(body, offset)
        if not MARKER_FIELDS.size <= size <= len(body) - offset:
            raise ValueError("a marker does not fit its message")
        kind, _, rest = body[offset + MARKER_FIELDS.size : offset + size].partition(b"\0")
        value, _, _ = rest.partition(b"\0")
        markers.append(DeviceMarker(sample, marker_text(as_text(kind), as_text(value))))
        offset += size
    return markers


def _decode_units(info_body: bytes, names: list[str]) -> list[str]:
    """Returns each channel's unit from the info message, or "" (microvolts) for all.

    That message's layout is known only from PyCorder, so it is used only if it has these names.
    """
    n_channels = len(names)
    text_bytes = info_body[INFO_FIELDS.size + RESOLUTION_BYTES * n_channels :]
    texts = text_bytes.decode("utf-16-le", "replace").split("\0")
    if texts[:n_channels] != names or len(texts) <= 2 * n_channels:
        return ["" for _ in names]
    return [unit.strip() for unit in texts[n_channels : 2 * n_channels]]
