"""The messages of the FieldTrip buffer protocol, version 1.

A server replies in the byte order of the request, and ours are little-endian.
"""

import struct
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.tcp.channel_checks import MAX_MESSAGE_BYTES, as_text, check_set_up
from dyadlink.signals import MAX_MARKER_BYTES

VERSION = 1
# Commands. The high byte is the family, and the low byte of an error is the same in each.
GET_HDR = 0x201
GET_DAT = 0x202
GET_EVT = 0x203
GET_OK = 0x204
GET_ERR = 0x205
WAIT_DAT = 0x402
WAIT_OK = 0x404
WAIT_ERR = 0x405

# Of every message: the version, the command, and the size of the body.
PREFIX = struct.Struct("<HHI")
# Channels, samples, events, the sampling rate, the type's code, and the size of the chunks.
HEADER = struct.Struct("<IIIfII")
# The kind and size of a chunk of the header.
CHUNK = struct.Struct("<II")
# The first and last of a range, or the counts of samples and events.
PAIR = struct.Struct("<II")
# The counts of samples and events to exceed, and the timeout in ms.
WAIT = struct.Struct("<III")
# Channels, samples, the type's code, and the size of the values.
DATA = struct.Struct("<IIII")
# Code and length of the type and then of the value; sample, offset, duration; their size in bytes.
EVENT = struct.Struct("<IIIIiiiI")

# The types of values, by their code.
TYPES = [
    np.dtype(f"<{name}")
    for name in ("u1", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")
]
TEXT_CODE = 0

# The kinds of chunk in a header.
NAMES = 1
RESOLUTIONS = 3
CTF_RES4 = 7
NEUROMAG = 8
ISOTRAK = 9
HPI_RESULT = 10

MAX_CHUNKS = 256
# In one request.
MAX_EVENTS = 1000
# One character of UTF-8 more than a marker holds, so that acquisition notices and reports the cut.
MAX_EVENT_VALUES = MAX_MARKER_BYTES + 4


class FieldtripMessage(NamedTuple):
    """A request or a reply."""

    command: int
    body: bytes = b""

    def encode(self) -> bytes:
        return PREFIX.pack(VERSION, self.command, len(self.body)) + self.body


@dataclass(frozen=True)
class FieldtripHeader:
    """A buffer's header. Two are equal if they describe the same data, whatever their counts."""

    n_channels: int
    sfreq: float
    dtype: np.dtype[Any]
    chunks: dict[int, bytes]
    n_samples: int = field(default=0, compare=False)
    n_events: int = field(default=0, compare=False)

    @property
    def sample_bytes(self) -> int:
        """The size of one sample of all channels."""
        return self.n_channels * self.dtype.itemsize


class FieldtripEvent(NamedTuple):
    """An event, with its type and value as text. `sample` counts from the measurement's start."""

    sample: int
    kind: str
    value: str


class MessageDecoder:
    """Turns a stream of bytes, split anywhere, into messages."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def feed(self, data: bytes | memoryview) -> None:
        self._bytes += data

    def next_message(self) -> FieldtripMessage | None:
        """Returns the next message, if all of its bytes have been fed."""
        if len(self._bytes) < PREFIX.size:
            return None
        version, command, body_size = PREFIX.unpack_from(self._bytes)
        if version != VERSION or body_size > MAX_MESSAGE_BYTES:
            raise DyadlinkError(
                "What came is not a FieldTrip buffer's message. Check the port in address."
            )
        size = PREFIX.size + body_size
        if len(self._bytes) < size:
            return None
        body = bytes(memoryview(self._bytes)[PREFIX.size : size])
        del self._bytes[:size]
        return FieldtripMessage(command, body)


def damaged(what: str) -> DyadlinkError:
    return DyadlinkError(f"The buffer sent damaged {what}. Restart the program that writes to it.")


def read_header(body: bytes) -> FieldtripHeader:
    """Decodes the reply to `GET_HDR`."""
    try:
        n_channels, n_samples, n_events, sfreq, type_code, _ = HEADER.unpack_from(body)
        check_set_up(n_channels, sfreq)
        chunks = _read_chunks(body)
        return FieldtripHeader(n_channels, sfreq, TYPES[type_code], chunks, n_samples, n_events)
    except (struct.error, IndexError, ValueError):
        raise damaged("headers") from None


def _read_chunks(body: bytes) -> dict[int, bytes]:
    chunks: dict[int, bytes] = {}
    offset = HEADER.size
    for _ in range(MAX_CHUNKS):
        if offset == len(body):
            return chunks
        kind, size = CHUNK.unpack_from(body, offset)
        offset += CHUNK.size
        chunks[kind] = body[offset : offset + size]
        offset += size
    raise ValueError("too many chunks")


def read_samples(body: bytes, header: FieldtripHeader, n_requested: int) -> NDArray[Any]:
    """Decodes the reply to `GET_DAT`, into unscaled values as (samples, channels)."""
    if len(body) < DATA.size:
        raise damaged("samples")
    n_channels, n_samples, type_code, _ = DATA.unpack_from(body)
    has_same_type = type_code < len(TYPES) and TYPES[type_code] == header.dtype
    if n_channels != header.n_channels or not has_same_type:
        raise DyadlinkError("The buffer has been given other channels. Restore the earlier ones.")
    if n_samples != n_requested or len(body) != DATA.size + n_samples * header.sample_bytes:
        raise damaged("samples")
    return np.frombuffer(body, header.dtype, offset=DATA.size).reshape(n_samples, n_channels)


def read_events(body: bytes) -> list[FieldtripEvent]:
    """Decodes the reply to `GET_EVT`."""
    events: list[FieldtripEvent] = []
    offset = 0
    try:
        while offset < len(body) and len(events) < MAX_EVENTS:
            fields = EVENT.unpack_from(body, offset)
            kind_code, kind_length, value_code, value_length, sample, _, _, size = fields
            offset += EVENT.size
            content = body[offset : offset + size]
            offset += size
            value_start = kind_length * TYPES[kind_code].itemsize
            kind = _event_text(content, kind_code, kind_length)
            value = _event_text(content[value_start:], value_code, value_length)
            events.append(FieldtripEvent(sample, kind, value))
    except (struct.error, IndexError, ValueError):
        raise damaged("events") from None
    return events


def _event_text(raw: bytes, type_code: int, length: int) -> str:
    """Returns an event's type or value, which is text or an array of numbers, as text."""
    values = np.frombuffer(raw, TYPES[type_code], length)[:MAX_EVENT_VALUES]
    if type_code == TEXT_CODE:
        return as_text(values.tobytes().rstrip(b"\0"))
    return " ".join(str(value).removesuffix(".0") for value in values)
