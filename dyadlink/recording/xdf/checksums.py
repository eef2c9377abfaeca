"""CRC-32 checksums for the chunks of an XDF file, which has none. docs/recovery.md has the layout.

Chunks are written in batches. Each batch begins with a boundary chunk that lists the size and CRC
of the chunks after it. So zeros or garbage can never pass for samples, and damage costs only the
chunks that it touches. Other XDF readers skip a boundary chunk.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

from dyadlink.recording.xdf import chunks as xdf

# What a reader searches for: the boundary chunk's tag, and then our name.
MARK = b"\x05\x00dyadlink"
# A reader takes anything larger for damage.
MAX_CHUNKS = 4096
MAX_CHUNK_BYTES = 2**26
# In an undamaged file the next mark lies within the first window. After damage the window grows.
FIRST_SEARCH_BYTES = 64
MAX_SEARCH_BYTES = 2**20
# A file with no batch this near its start is not ours. A batch has about half as much at most.
FIRST_BATCH_BYTES = 2**23

_LENGTH = struct.Struct("<BI")  # XDF's length field: how many bytes the length has, and the length
_LENGTH_BYTES = 4
_HEAD = struct.Struct(f"<{len(MARK)}sQQI")  # mark, the file's key, the batch's number, chunks
_ENTRY = struct.Struct("<IIQ")  # bytes, CRC-32, the stream's samples before this chunk
_CRC = struct.Struct("<I")


class ListedChunk(NamedTuple):
    """A whole chunk's bytes, and how many samples its stream had before it."""

    raw: bytes
    first: int


class Batch(NamedTuple):
    """A boundary chunk with the chunks that it lists.

    In `content` the boundary's length spans the whole batch, so that other programs skip a batch
    that is half written. Once it is on the disk, `true_length` replaces its first bytes.
    """

    content: bytes
    true_length: bytes


class IntactChunk(NamedTuple):
    """A chunk whose checksum holds, and the bytes of damage between it and the one before."""

    position: int
    chunk: ListedChunk
    lost_bytes: int


class FirstBatch(NamedTuple):
    """The first boundary chunk of a file that is intact. It starts at byte `start`."""

    start: int
    key: int
    begins_recording: bool


class _BoundaryContents(NamedTuple):
    """What a boundary chunk says. `entries` are the fields of `_ENTRY`."""

    key: int
    number: int
    entries: list[tuple[int, ...]]


def pack(key: int, number: int, chunks: Sequence[ListedChunk]) -> Batch:
    """Makes batch `number` of the file whose random key is `key`."""
    listing = _HEAD.pack(MARK, key, number, len(chunks))
    listing += b"".join(_ENTRY.pack(len(raw), zlib.crc32(raw), first) for raw, first in chunks)
    boundary = listing + _CRC.pack(zlib.crc32(listing)) + xdf.BOUNDARY
    raws = [chunk.raw for chunk in chunks]
    spanning_length = _LENGTH.pack(_LENGTH_BYTES, len(boundary) + sum(map(len, raws)))
    true_length = _LENGTH.pack(_LENGTH_BYTES, len(boundary))
    return Batch(b"".join([spanning_length, boundary, *raws]), true_length)


def intact_chunks(file: BinaryIO, position: int, key: int | None) -> Iterator[IntactChunk]:
    """Yields each chunk after `position` that is as it was written.

    With no `key`, that of the first batch is taken.
    """
    file_size = file.seek(0, os.SEEK_END)
    last_number = -1
    search_from = position
    intact_until = position
    while (mark_position := _find_mark(file, search_from)) is not None:
        search_from = mark_position + 1
        listing = _read_listing(file, mark_position)
        if listing is None:
            continue
        # After a power cut, a file can end in disk blocks of an older one.
        if key not in (None, listing.key) or listing.number <= last_number:
            continue
        key = listing.key
        last_number = listing.number

        chunk_position = file.tell()
        boundary_bytes = _LENGTH.size + chunk_position - mark_position
        intact_until += boundary_bytes
        search_from = chunk_position
        for size, crc, first in listing.entries:
            if size > min(MAX_CHUNK_BYTES, file_size - chunk_position):
                break
            file.seek(chunk_position)
            raw = file.read(size)
            if size and zlib.crc32(raw) == crc:
                lost_bytes = max(0, chunk_position - intact_until)
                yield IntactChunk(chunk_position, ListedChunk(raw, first), lost_bytes)
                intact_until = chunk_position + size
                search_from = intact_until
            chunk_position += size


def first_batch(file: BinaryIO) -> FirstBatch | None:
    """Finds a file's first batch, whatever is in front of it."""
    position = _LENGTH.size
    while (mark_position := _find_mark(file, position, FIRST_BATCH_BYTES)) is not None:
        position = mark_position + 1
        if listing := _read_listing(file, mark_position):
            true_length = _LENGTH.pack(_LENGTH_BYTES, file.tell() - mark_position)
            start = file.seek(mark_position - _LENGTH.size)
            is_whole = file.read(_LENGTH.size) == true_length
            return FirstBatch(start, listing.key, is_whole and listing.number == 0)
    return None


def _read_listing(file: BinaryIO, position: int) -> _BoundaryContents | None:
    """Returns None if it is damaged. Otherwise leaves the file at the batch's first chunk."""
    file.seek(position)
    head = file.read(_HEAD.size)
    if len(head) < _HEAD.size:
        return None
    _, key, number, n_chunks = _HEAD.unpack(head)
    if n_chunks > MAX_CHUNKS:
        return None
    entries = file.read(n_chunks * _ENTRY.size)
    if file.read(_CRC.size) != _CRC.pack(zlib.crc32(head + entries)):
        return None
    file.seek(len(xdf.BOUNDARY), os.SEEK_CUR)
    return _BoundaryContents(key, number, list(_ENTRY.iter_unpack(entries)))


def _find_mark(file: BinaryIO, position: int, limit: float = math.inf) -> int | None:
    """The position of the next `MARK`, if there is one before about `limit`."""
    size = FIRST_SEARCH_BYTES
    while True:
        file.seek(position)
        window = file.read(size)
        offset = window.find(MARK)
        if offset >= 0:
            return position + offset
        if len(window) < size or position > limit:
            return None
        position += size - len(MARK)  # a mark may straddle two windows
        size = min(4 * size, MAX_SEARCH_BYTES)
