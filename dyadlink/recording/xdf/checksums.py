"""Checksums for XDF, which has none. docs/recovery.md gives the layout.

Chunks are written in batches. Each begins with a boundary chunk that lists the chunks behind it,
so zeros or garbage can never pass for samples, and damage costs only the chunks that it touches.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

from dyadlink.recording.xdf import chunks as xdf

MARK = b"\x05\x00dyadlink"  # it begins with the boundary's tag
MAX_CHUNKS = 4096
MAX_CHUNK_BYTES = 2**26
SEARCH_BYTES = 2**20

_LENGTH = struct.Struct("<BI")
_HEAD = struct.Struct(f"<{len(MARK)}sQQI")  # mark, the file's key, the batch's number, chunks
_ENTRY = struct.Struct("<IIQ")  # bytes, CRC-32, the stream's samples before this chunk
_CRC = struct.Struct("<I")


class ChunkChecksum(NamedTuple):
    """A chunk's bytes, and how many samples its stream had before it."""

    raw: bytes
    first: int


def pack(key: int, number: int, chunks: Sequence[ChunkChecksum]) -> tuple[bytes, bytes]:
    """The batch, and what is to replace its first bytes once it is on the disk.

    Until then its boundary spans the whole batch, so that other programs step over half of one.
    """
    listing = _HEAD.pack(MARK, key, number, len(chunks))
    listing += b"".join(_ENTRY.pack(len(raw), zlib.crc32(raw), first) for raw, first in chunks)
    listing += _CRC.pack(zlib.crc32(listing)) + xdf.BOUNDARY
    spanning = _LENGTH.pack(4, len(listing) + sum(len(raw) for raw, _ in chunks))
    return b"".join([spanning, listing, *(raw for raw, _ in chunks)]), _LENGTH.pack(4, len(listing))


def intact_chunks(
    file: BinaryIO, position: int, key: int | None
) -> Iterator[tuple[int, ChunkChecksum, int]]:
    """Each chunk that is as it was written: where, what, and the bytes lost since the last.

    With no `key`, that of the first batch is taken.
    """
    end = file.seek(0, 2)
    number = -1
    good_until = position
    while (found := _find(file, position)) is not None:
        position = found + 1
        if (listing := _listing(file, found)) is None:
            continue
        its_key, its_number, entries = listing
        # After a power cut a file can end in blocks of an older one.
        if key not in (None, its_key) or its_number <= number:
            continue
        key = its_key
        number = its_number
        at = file.tell()
        good_until = good_until + at - found + _LENGTH.size
        position = at
        for size, crc, first in entries:
            if size > min(MAX_CHUNK_BYTES, end - at):
                break
            file.seek(at)
            if size and zlib.crc32(raw := file.read(size)) == crc:
                yield at, ChunkChecksum(raw, first), max(0, at - good_until)
                good_until = position = at + size
            at += size


def _listing(file: BinaryIO, position: int) -> tuple[int, int, list[tuple[int, ...]]] | None:
    """Leaves the file at the batch's first chunk."""
    file.seek(position)
    if len(head := file.read(_HEAD.size)) < _HEAD.size:
        return None
    _, key, number, count = _HEAD.unpack(head)
    if count > MAX_CHUNKS:
        return None
    entries = file.read(count * _ENTRY.size)
    if file.read(_CRC.size) != _CRC.pack(zlib.crc32(head + entries)):
        return None
    file.seek(len(xdf.BOUNDARY), 1)
    return key, number, list(_ENTRY.iter_unpack(entries))


def _find(file: BinaryIO, position: int) -> int | None:
    size = 64  # in an undamaged file it is right here
    while True:
        file.seek(position)
        window = file.read(size)
        if (at := window.find(MARK)) >= 0:
            return position + at
        if len(window) < size:
            return None
        position = position + size - len(MARK)
        size = min(4 * size, SEARCH_BYTES)
