"""The framing of an XDF 1.0 file, which our own reader and the `file` driver both walk.

A file is `MAGIC` and then chunks. A chunk begins with its length: one byte that says whether the
length has 1, 4 or 8 bytes, and then the length itself, little-endian. The body follows.
"""

import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

MAGIC = b"XDF:"
# The content of a boundary chunk, which a reader searches for to get past damage.
BOUNDARY = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")
LENGTH_SIZES = (1, 4, 8)
# The longest length (9 bytes), a tag (2) and a stream number (4).
HEAD_BYTES = 15


class ChunkFrame(NamedTuple):
    """Where one chunk lies, in bytes from the start of the file.

    `head` holds the first bytes from `body_start` on: enough for the tag and the stream number.
    """

    start: int
    body_start: int
    stop: int
    head: bytes


def walk_chunks(file: BinaryIO) -> Iterator[ChunkFrame]:
    """Yields each complete chunk. The caller may move the file's position between two.

    It ends quietly at what a crash leaves: half a chunk, or zeros. At anything else that is not a
    chunk it raises a `ValueError`.
    """
    file_size = file.seek(0, os.SEEK_END)
    start = len(MAGIC)
    while start < file_size:
        file.seek(start)
        head = file.read(HEAD_BYTES)
        if not head.strip(b"\0"):
            return
        if head[0] not in LENGTH_SIZES:
            raise ValueError(f"no chunk starts at byte {start}")
        body_offset = 1 + head[0]
        body_start = start + body_offset
        stop = body_start + int.from_bytes(head[1:body_offset], "little")
        if stop > file_size:
            return
        yield ChunkFrame(start, body_start, stop, head[body_offset:])
        start = stop
