"""Encodes and decodes the chunks of XDF 1.0, the file format of Lab Streaming Layer.

A chunk is its length, a tag, for most tags a stream's number, and its content. Lengths and counts
have variable size: one byte says whether 1, 4 or 8 little-endian bytes follow. Every sample is
written with its own timestamp.
"""

import functools
import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np

from dyadlink.recording.streams import TextSample, Xml
from dyadlink.signals import Block, Floats
from dyadlink.xdf_framing import BOUNDARY as BOUNDARY
from dyadlink.xdf_framing import MAGIC as MAGIC
from dyadlink.xdf_framing import walk_chunks

FORMATS = {"float32": "<f4", "double64": "<f8"}
# A sample begins with the size of its timestamp in one byte, and then that timestamp.
HAS_TIMESTAMP = 8
TIMESTAMP_BYTES = 9
_TAG_AND_STREAM = struct.Struct("<HI")
# XML has no way to spell these, and one of them would make the file unreadable.
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class ChunkTag(IntEnum):
    """What a chunk holds."""

    FILE_HEADER = 1
    STREAM_HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    BOUNDARY = 5
    STREAM_FOOTER = 6


@dataclass(frozen=True)
class Chunk:
    """Where a chunk's content lies in its file. `stream` is 0 for chunks of the whole file."""

    tag: int
    stream: int
    position: int
    size: int


def chunk(tag: ChunkTag, content: bytes, stream: int | None = None) -> bytes:
    """A whole chunk, of one stream or of the file."""
    head = struct.pack("<H", tag) if stream is None else _TAG_AND_STREAM.pack(tag, stream)
    return _count(len(head) + len(content)) + head + content


def xml(info: Xml) -> bytes:
    """The content of a file header or stream header."""
    root = _element("info", info)
    return b'<?xml version="1.0"?>' + ElementTree.tostring(root, encoding="unicode").encode()


def footer(first_s: float, last_s: float, n_samples: int) -> bytes:
    """The content of a stream footer."""
    return xml({"first_timestamp": first_s, "last_timestamp": last_s, "sample_count": n_samples})


def numbers(block: Block, channel_format: str) -> bytes:
    """The content of a chunk of samples, from (channels, samples)."""
    samples = np.empty(len(block), _sample_type(len(block.data), channel_format))
    samples["kind"] = HAS_TIMESTAMP
    samples["time"] = block.times_s
    samples["values"] = block.data.T
    return _count(len(block)) + samples.tobytes()


def texts(samples: Sequence[TextSample]) -> bytes:
    """The content of a chunk of texts."""
    parts = [_count(len(samples))]
    for time_s, text in samples:
        encoded = text.encode(errors="backslashreplace")
        parts += [struct.pack("<Bd", HAS_TIMESTAMP, time_s), _count(len(encoded)), encoded]
    return b"".join(parts)


def offset(time_s: float, offset_s: float) -> bytes:
    """The content of a clock offset chunk."""
    return struct.pack("<dd", time_s, offset_s)


def scan(file: BinaryIO) -> Iterator[Chunk]:
    """Every whole chunk. A file that was cut short ends at its last whole one."""
    for frame in walk_chunks(file):
        tag = int.from_bytes(frame.head[:2], "little")
        stream = 0
        position = frame.body_start + 2
        if tag not in (ChunkTag.FILE_HEADER, ChunkTag.BOUNDARY):
            stream = int.from_bytes(frame.head[2:6], "little")
            position += 4
        if position > frame.stop:
            raise ValueError(f"the chunk at byte {frame.start} is too short")
        yield Chunk(tag, stream, position, frame.stop - position)


def split(raw: bytes) -> tuple[int, int, int]:
    """Returns the tag, the stream and the content's position, of a whole chunk of a stream."""
    _, at = _read_count(raw, 0)
    tag, stream = _TAG_AND_STREAM.unpack_from(raw, at)
    return tag, stream, at + _TAG_AND_STREAM.size


def content(file: BinaryIO, place: Chunk) -> bytes:
    file.seek(place.position)
    return file.read(place.size)


def read_offset(raw: bytes) -> tuple[float, float]:
    time_s, offset_s = struct.unpack("<dd", raw)
    return time_s, offset_s


def count_samples(raw: bytes, at: int) -> int:
    return _read_count(raw, at)[0]


def sample_bytes(n_channels: int, channel_format: str) -> int:
    return _sample_type(n_channels, channel_format).itemsize


def read_numbers(raw: bytes, n_channels: int, channel_format: str) -> Block:
    """The inverse of `numbers`."""
    count, at = _read_count(raw, 0)
    samples = np.frombuffer(raw, _sample_type(n_channels, channel_format), offset=at)
    if len(samples) != count or (samples["kind"] != HAS_TIMESTAMP).any():
        raise ValueError("a chunk does not hold the samples that it declares")
    times_s: Floats = samples["time"].copy()
    # Left in the file's order: transposing hours of 306 channels takes longer than reading them.
    return Block(samples["values"].copy().T, times_s)


def read_texts(raw: bytes) -> Iterator[TextSample]:
    """The inverse of `texts`."""
    count, at = _read_count(raw, 0)
    for _ in range(count):
        _, time_s = struct.unpack_from("<Bd", raw, at)
        size, at = _read_count(raw, at + TIMESTAMP_BYTES)
        yield time_s, raw[at : at + size].decode()
        at += size


@functools.lru_cache(maxsize=256)
def _sample_type(n_channels: int, channel_format: str) -> np.dtype[np.void]:
    values = ("values", FORMATS[channel_format], (n_channels,))
    return np.dtype([("kind", "u1"), ("time", "<f8"), values])


def _count(value: int) -> bytes:
    """An integer of variable size."""
    if value < 2**8:
        size = 1
    elif value < 2**32:
        size = 4
    else:
        size = 8
    return bytes([size]) + value.to_bytes(size, "little")


def _read_count(raw: bytes, at: int) -> tuple[int, int]:
    """Returns the integer of variable size at a position, and the position after it."""
    end = at + 1 + raw[at]
    return int.from_bytes(raw[at + 1 : end], "little"), end


def _element(name: str, value: "str | float | Xml") -> ElementTree.Element:
    element = ElementTree.Element(name)
    if not isinstance(value, Mapping):
        element.text = NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], str(value))
        return element
    for key, child in value.items():
        if isinstance(child, list):
            element.extend([_element(key, one) for one in child])
        else:
            element.append(_element(key, child))
    return element
