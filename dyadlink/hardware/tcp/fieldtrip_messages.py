"""The messages of the FieldTrip buffer, version 1. A server answers in the order of our bytes."""

import struct
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.tcp.channel_checks import MAX_MESSAGE_BYTES, as_text, check_set_up
from dyadlink.signals import MAX_MARKER_BYTES

VERSION = 1
GET_HDR, GET_DAT, GET_EVT, GET_OK, GET_ERR = range(0x201, 0x206)
WAIT_DAT = 0x402
WAIT_OK = 0x404
WAIT_ERR = 0x405
PREFIX = struct.Struct("<HHI")
HEADER = struct.Struct("<IIIfII")
CHUNK = struct.Struct("<II")
PAIR = struct.Struct("<II")
WAIT = struct.Struct("<III")
DATA = struct.Struct("<IIII")
EVENT = struct.Struct("<IIIIiiiI")
# By their code. The first is text.
TYPES = [np.dtype(f"<{code}") for code in "u1 u1 u2 u4 u8 i1 i2 i4 i8 f4 f8".split()]  # noqa: SIM905
NAMES = 1
RESOLUTIONS = 3
CTF_RES4 = 7
NEUROMAG = 8
ISOTRAK = 9
HPI_RESULT = 10
MAX_CHUNKS = 256
MAX_EVENTS = 1000


class FieldtripMessage(NamedTuple):
    command: int
    body: bytes = b""

    def encode(self) -> bytes:
        return PREFIX.pack(VERSION, self.command, len(self.body)) + self.body


@dataclass(frozen=True)
class FieldtripHeader:
    """Two are equal if they describe the same data, however far the buffer has come."""

    n_channels: int
    sfreq: float
    dtype: np.dtype[Any]
    chunks: dict[int, bytes]
    n_samples: int = field(default=0, compare=False)
    n_events: int = field(default=0, compare=False)


class FieldtripEvent(NamedTuple):
    sample: int
    kind: str
    value: str


class MessageDecoder:
    """Gathers messages, wherever their bytes are cut."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def feed(self, data: bytes | memoryview) -> None:
        self._bytes += data

    def take(self) -> FieldtripMessage | None:
        if len(self._bytes) < PREFIX.size:
            return None
        version, command, size = PREFIX.unpack_from(self._bytes)
        if version != VERSION or size > MAX_MESSAGE_BYTES:
            raise DyadlinkError(
                "What came is not a FieldTrip buffer's message. Check the port in address."
            )
        if len(self._bytes) < PREFIX.size + size:
            return None
        body = bytes(memoryview(self._bytes)[PREFIX.size : PREFIX.size + size])
        del self._bytes[: PREFIX.size + size]
        return FieldtripMessage(command, body)


def damaged(what: str) -> DyadlinkError:
    return DyadlinkError(f"The buffer sent damaged {what}. Restart the program that writes to it.")


def read_header(body: bytes) -> FieldtripHeader:
    try:
        n_channels, n_samples, n_events, sfreq, code, _ = HEADER.unpack_from(body)
        check_set_up(n_channels, sfreq)
        chunks = dict[int, bytes]()
        at = HEADER.size
        for _ in range(MAX_CHUNKS):
            if at == len(body):
                return FieldtripHeader(n_channels, sfreq, TYPES[code], chunks, n_samples, n_events)
            kind, size = CHUNK.unpack_from(body, at)
            at += CHUNK.size + size
            chunks[kind] = body[at - size : at]
    except (struct.error, IndexError):
        pass
    raise damaged("headers")


def read_samples(body: bytes, header: FieldtripHeader, count: int) -> NDArray[Any]:
    """(samples, channels) as they stand."""
    if len(body) < DATA.size:
        raise damaged("samples")
    n_channels, n_samples, code, _ = DATA.unpack_from(body)
    if n_channels != header.n_channels or TYPES[code : code + 1] != [header.dtype]:
        raise DyadlinkError("The buffer has been given other channels. Restore the earlier ones.")
    if n_samples != count or len(body) != DATA.size + count * n_channels * header.dtype.itemsize:
        raise damaged("samples")
    return np.frombuffer(body, header.dtype, offset=DATA.size).reshape(count, n_channels)


def read_events(body: bytes) -> list[FieldtripEvent]:
    events: list[FieldtripEvent] = []
    at = 0
    try:
        while at < len(body) and len(events) < MAX_EVENTS:
            kind, n_kind, value, n_value, sample, _, _, size = EVENT.unpack_from(body, at)
            at += EVENT.size + size
            both = body[at - size : at]
            split = n_kind * TYPES[kind].itemsize
            texts = _text(both, kind, n_kind), _text(both[split:], value, n_value)
            events.append(FieldtripEvent(sample, *texts))
    except (struct.error, IndexError, ValueError):
        raise damaged("events") from None
    return events


def _text(raw: bytes, code: int, count: int) -> str:
    """A little more than a marker holds, at most, so that acquisition tells of the cut."""
    values = np.frombuffer(raw, TYPES[code], count)[: MAX_MARKER_BYTES + 4]
    if not code:
        return as_text(values.tobytes().rstrip(b"\0"))
    return " ".join(str(value).removesuffix(".0") for value in values)
