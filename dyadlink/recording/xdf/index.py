"""Indexes one of dyadlink's XDF files: its streams, and where their intact chunks lie."""

import bisect
import contextlib
import os
import struct
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import msgspec

from dyadlink.errors import DyadlinkError
from dyadlink.recording.disk.timeout import Progress, no_progress
from dyadlink.recording.streams import Stream
from dyadlink.recording.xdf import checksums
from dyadlink.recording.xdf import chunks as xdf
from dyadlink.recording.xdf.header import XdfHeader, read_header
from dyadlink.recording.xdf.parts import FileRange, open_joined

# A decoder's error may quote the damaged bytes at length.
MAX_CAUSE_CHARS = 100
# What decoding a damaged file can raise.
_DECODING_ERRORS = (
    ValueError,
    LookupError,
    OverflowError,
    RecursionError,
    SyntaxError,
    struct.error,
    msgspec.DecodeError,
)
# Other streams and events refer to the samples of these by number, so damage must not shift them.
_AMPLIFIER_TYPES = ("EEG", "MEG")


class DamagedError(DyadlinkError):
    """A recording's file is not as it was written."""


@dataclass
class Chunks:
    """Where one stream's chunks of samples lie. It uses arrays, as an hour has 7,200 of them.

    An amplifier's damaged samples are stood in for by a chunk that is not in the file, so that the
    later samples keep their numbers. A real chunk follows each such placeholder.
    """

    # (chunks,) in bytes, of each chunk's content.
    positions: "array[int]" = field(default_factory=lambda: array("q"))
    sizes: "array[int]" = field(default_factory=lambda: array("q"))
    # (chunks + 1,): the number of each chunk's first sample, and then the count of all.
    firsts: "array[int]" = field(default_factory=lambda: array("q", [0]))
    placeholders: set[int] = field(default_factory=set)
    n_intact_samples: int = 0

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_samples(self) -> int:
        return self.firsts[-1]

    def add(self, position: int, size: int, n_samples: int) -> None:
        self._append(position, size, n_samples)
        self.n_intact_samples += n_samples

    def add_placeholder(self, n_samples: int) -> None:
        self.placeholders.add(len(self))
        self._append(0, 0, n_samples)

    def n_samples_before(self, position: int) -> int:
        """How many samples the chunks before that byte have. It is not for placeholders."""
        return self.firsts[bisect.bisect(self.positions, position)]

    def read(self, file: BinaryIO, chunk: int) -> bytes:
        file.seek(self.positions[chunk])
        return file.read(self.sizes[chunk])

    def _append(self, position: int, size: int, n_samples: int) -> None:
        self.positions.append(position)
        self.sizes.append(size)
        self.firsts.append(self.n_samples + n_samples)


@dataclass
class XdfIndex:
    """What one pass over a file has found. `streams` and `chunks` go by the stream's number."""

    versions: dict[str, str]
    # Of a recording in several parts: what counts of each. Positions go through all of them.
    ranges: list[FileRange] = field(default_factory=list)
    streams: dict[int, Stream] = field(default_factory=dict)
    chunks: dict[int, Chunks] = field(default_factory=dict)
    # Flattened pairs in seconds: a local time, and session time minus local time then.
    offsets: "array[float]" = field(default_factory=lambda: array("d"))
    # Damage in front of something intact, which a crash does not explain.
    lost_bytes: int = 0
    # In bytes: the first intact chunk after each place of such damage.
    damage_ends: list[int] = field(default_factory=list)
    # Whether a stream's header was damaged, so that all of that stream is lost.
    has_lost_stream: bool = False
    ends_intact: bool = False


def header_of(path: Path) -> XdfHeader | None:
    """Returns None if the file is not dyadlink's."""
    with opened(path) as file:
        return read_header(file, path)


def is_ours(path: Path) -> bool:
    """Whether a file is a dyadlink recording, or a part of one."""
    return header_of(path) is not None


def read_index(
    path: Path, progress: Progress = no_progress, later_parts: Sequence[Path] = ()
) -> XdfIndex | None:
    """Indexes every chunk whose checksum holds. Returns None if the file is not dyadlink's."""
    header = header_of(path)
    if header is None:
        return None
    index = XdfIndex(header.versions)
    if header.is_damaged:
        index.lost_bytes = header.stop
    if later_parts:
        _join_parts(index, path, later_parts)
    with opened(path, index.ranges) as file:
        file_size = file.seek(0, os.SEEK_END)
        for position, chunk, lost_bytes in checksums.intact_chunks(file, header.stop, header.key):
            _add_chunk(index, position, chunk)
            progress()
            index.lost_bytes += lost_bytes
            if lost_bytes:
                index.damage_ends.append(position)
            index.ends_intact = position + len(chunk.raw) == file_size
    return index


def _join_parts(index: XdfIndex, path: Path, later_parts: Sequence[Path]) -> None:
    """Each part says how much of the one before counts: a failed write may have left more."""
    with opened(path):  # for its handling of errors
        last = FileRange(path, 0, path.stat().st_size)
        for part in later_parts:
            header = header_of(part)
            if header is None:
                raise damaged(part, "its header is gone")
            stop = max(last.start, min(last.stop, header.previous_bytes))
            index.ranges.append(last._replace(stop=stop))
            index.lost_bytes += max(0, header.previous_bytes - stop)
            last = FileRange(part, header.stop, part.stat().st_size)
        index.ranges.append(last)


@contextlib.contextmanager
def opened(path: Path, ranges: Sequence[FileRange] = ()) -> Iterator[BinaryIO]:
    """Opens a file, or an index's `ranges`. An error in reading becomes a `DyadlinkError`."""
    try:
        with open_joined(ranges) if ranges else path.open("rb") as file:
            yield file
    except OSError as error:
        raise DyadlinkError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except _DECODING_ERRORS as error:
        raise damaged(path, str(error)) from None


def damaged(path: Path, cause: str) -> DamagedError:
    cause = " ".join(cause.split())[:MAX_CAUSE_CHARS]
    return DamagedError(
        f"{path} is damaged ({cause}). Copy it again from the computer that recorded it."
    )


def _add_chunk(index: XdfIndex, position: int, chunk: checksums.ListedChunk) -> None:
    tag, number, content_start = xdf.split(chunk.raw)
    stream = index.streams.get(number)
    if tag == xdf.ChunkTag.STREAM_HEADER:
        header = ElementTree.fromstring(chunk.raw[content_start:])
        description = header.findtext("desc/dyadlink", "")
        index.streams[number] = msgspec.json.decode(description, type=Stream)
        index.chunks[number] = Chunks()
    elif stream is None:  # its header was damaged
        index.lost_bytes += len(chunk.raw)
        index.has_lost_stream = True
    elif tag == xdf.ChunkTag.SAMPLES:
        _add_samples(index.chunks[number], stream, position, chunk, content_start)
    elif tag == xdf.ChunkTag.CLOCK_OFFSET and stream.clock == "local":
        local_s, offset_s = xdf.read_offset(chunk.raw[content_start:])
        # Every stream in the local clock has the same offsets, and one copy is enough.
        if not index.offsets or local_s > index.offsets[-2]:
            index.offsets.extend((local_s, offset_s))


def _add_samples(
    chunks: Chunks, stream: Stream, position: int, chunk: checksums.ListedChunk, content_start: int
) -> None:
    n_samples = xdf.count_samples(chunk.raw, content_start)
    sample_bytes = 1  # a text has at least that
    if stream.layout:
        sample_bytes = xdf.sample_bytes(len(stream.layout.channels), stream.channel_format)
    fits_chunk = 0 < n_samples * sample_bytes <= len(chunk.raw)
    # Or a false count of earlier samples would make a placeholder too large for the memory.
    fits_file = chunk.first * sample_bytes <= 2 * position
    if not (fits_chunk and fits_file):
        raise ValueError(f"the chunk at byte {position} counts samples that cannot be there")

    if stream.type in _AMPLIFIER_TYPES and chunk.first > chunks.n_samples:
        chunks.add_placeholder(chunk.first - chunks.n_samples)
    chunks.add(position + content_start, len(chunk.raw) - content_start, n_samples)
