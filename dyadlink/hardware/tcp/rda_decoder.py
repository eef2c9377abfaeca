"""Decodes the Remote Data Access stream of BrainVision Recorder, wherever it is cut."""

import struct
from typing import NamedTuple

import numpy as np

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
HEADER = struct.Struct("<16sII")
START = 1
DATA_16 = 2
STOP = 3
DATA_32 = 4
INFO = 9
START_FIELDS = struct.Struct("<Id")
INFO_FIELDS = struct.Struct("<dId")
DATA_FIELDS = struct.Struct("<III")
MARKER_FIELDS = struct.Struct("<IiIi")
# Recorder's info message has room for this many bytes a channel, and is passed over if larger.
MAX_INFO_BYTES = 1 << 20
MAX_MARKERS = 10_000
# A block number that goes further ahead than this has begun anew.
MAX_MISSED_BLOCKS = 100_000

VOLTS = {"": 1e-6, "µV": 1e-6, "μV": 1e-6, "uV": 1e-6, "nV": 1e-9, "mV": 1e-3, "V": 1.0}
MICROSIEMENS = ("µS", "μS", "uS")


class _StartMessage(NamedTuple):
    body: bytes
    scales: Floats


class RdaDecoder:
    """One run of the amplifier: it raises a `DyadlinkError` at the stop, or at anything wrong."""

    def __init__(self) -> None:
        self.layout: Layout | None = None
        self._bytes = bytearray()
        self._start: _StartMessage | None = None
        self._info = b""
        self._block: int | None = None
        self._n_blocks = 0
        self._n_samples = 0

    def feed(self, data: bytes | memoryview) -> None:
        self._bytes += data

    def take(self) -> Reading | None:
        """The next block, if it has come whole."""
        while message := self._message():
            kind, body = message
            try:
                if kind in (DATA_16, DATA_32) and self._start:
                    return self._data(body, "<i2" if kind == DATA_16 else "<f4", self._start.scales)
                self._note(kind, body)
            except (struct.error, ValueError):
                raise DyadlinkError(
                    f"Recorder sent a damaged message of type {kind}. Restart its monitoring."
                ) from None
        return None

    def _message(self) -> tuple[int, bytes] | None:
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

    def _note(self, kind: int, body: bytes) -> None:
        if kind == INFO and len(body) <= MAX_INFO_BYTES:
            self._info = body
        elif kind == START and self._start is None:
            self._begin(body)
        elif self._start and (kind == STOP or (kind == START and body != self._start.body)):
            raise DyadlinkError("Recorder has stopped monitoring. Start it again.")

    def _begin(self, body: bytes) -> None:
        count, interval_us = START_FIELDS.unpack_from(body)
        sfreq = 1e6 / interval_us if interval_us else 0.0
        check_set_up(count, sfreq)
        resolutions = np.frombuffer(body, "<f8", count, START_FIELDS.size)
        texts = body[START_FIELDS.size + 8 * count :].split(b"\0", count)[:count]
        if len(texts) < count or not np.all(np.isfinite(resolutions) & (resolutions != 0)):
            raise ValueError
        names = [as_text(text) for text in texts]
        units = _units(self._info, names)
        channels = tuple(
            Channel(name, "eeg", "volts") if unit in VOLTS else Channel(name, "misc", "none")
            for name, unit in zip(unique_names(names), units, strict=True)
        )
        factors = [VOLTS.get(unit, 1e-6 if unit in MICROSIEMENS else 1.0) for unit in units]
        self._start = _StartMessage(body, (resolutions * factors)[:, None])
        self.layout = Layout(sfreq, channels)

    def _data(self, body: bytes, dtype: str, scales: Floats) -> Reading:
        block, count, n_markers = DATA_FIELDS.unpack_from(body)
        values = np.frombuffer(body, dtype, count * len(scales), DATA_FIELDS.size)
        markers = _markers(body, DATA_FIELDS.size + values.nbytes, n_markers)
        missed = 0 if self._block is None else (block - self._block - 1) % 2**32
        if missed > MAX_MISSED_BLOCKS:
            raise DyadlinkError("Recorder has begun to count its blocks anew. Leave it monitoring.")
        # Blocks can differ in length, so the missed ones are taken to be as long as most.
        lost = round(missed * self._n_samples / self._n_blocks) if missed else 0
        self._block, self._n_blocks = block, self._n_blocks + 1
        self._n_samples += count
        data = np.empty((count, len(scales)), np.float32)
        with np.errstate(all="ignore"):  # any four bytes are a float
            np.multiply(values.reshape(data.shape), scales.T, out=data)
        return Reading(data.T, lost=lost, markers=markers)


def _markers(body: bytes, at: int, count: int) -> list[DeviceMarker]:
    if count > MAX_MARKERS:
        raise ValueError
    markers = []
    for _ in range(count):
        size, position, _, _ = MARKER_FIELDS.unpack_from(body, at)
        if not MARKER_FIELDS.size <= size <= len(body) - at:
            raise ValueError
        kind, value, *_ = *body[at + MARKER_FIELDS.size : at + size].split(b"\0", 2), b""
        markers.append(DeviceMarker(position, marker_text(as_text(kind), as_text(value))))
        at += size
    return markers


def _units(info: bytes, names: list[str]) -> list[str]:
    """From the info message, whose layout is known only from PyCorder, if it names these channels.

    Otherwise they are in microvolts, as the start message has it.
    """
    count = len(names)
    texts = info[INFO_FIELDS.size + 8 * count :].decode("utf-16-le", "replace").split("\0")
    is_ours = texts[:count] == names and len(texts) > 2 * count
    return [unit.strip() for unit in texts[count : 2 * count]] if is_ours else [""] * count
