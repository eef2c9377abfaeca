"""Where everything lies in one of dyadlink's XDF files, found in a single pass."""

import contextlib
import struct
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import msgspec

from dyadlink.errors import DyadlinkError
from dyadlink.recording.disk.timeout import Progress, no_progress
from dyadlink.recording.streams import FORMAT_VERSION, Stream
from dyadlink.recording.xdf import checksums
from dyadlink.recording.xdf import chunks as xdf

MAX_HEADER_BYTES = 2**20
_DAMAGE = (
    ValueError,
    LookupError,
    OverflowError,
    RecursionError,
    SyntaxError,
    struct.error,
    msgspec.DecodeError,
)
# Other streams and events refer to these streams' samples by number.
_NUMBERED = ("EEG", "MEG")


class DamagedError(DyadlinkError):
    pass


@dataclass
class Chunks:
    """One stream's chunks of samples, in arrays: an hour has 7,200 for each stream."""

    positions: "array[int]" = field(default_factory=lambda: array("q"))
    sizes: "array[int]" = field(default_factory=lambda: array("q"))
    # How many samples came before each chunk, and after the last.
    firsts: "array[int]" = field(default_factory=lambda: array("q", [0]))
    # Chunks that stand for an amplifier's damaged samples. A real one follows each.
    holes: set[int] = field(default_factory=set)
    intact: int = 0

    def add(self, position: int, size: int, count: int) -> None:
        self.positions.append(position)
        self.sizes.append(size)
        self.firsts.append(self.firsts[-1] + count)

    def __len__(self) -> int:
        return len(self.positions)

    def read(self, file: BinaryIO, at: int) -> bytes:
        file.seek(self.positions[at])
        return file.read(self.sizes[at])


@dataclass
class XdfIndex:
    """`offsets` holds pairs of local time and session time less that.

    `lost_bytes` were damaged in front of something intact, which a crash does not explain.
    """

    versions: dict[str, str]
    streams: dict[int, Stream] = field(default_factory=dict)
    chunks: dict[int, Chunks] = field(default_factory=dict)
    offsets: "array[float]" = field(default_factory=lambda: array("d"))
    lost_bytes: int = 0
    ends_intact: bool = False


def is_ours(path: Path) -> bool:
    with opened(path) as file:
        return _header(file, path) is not None


def read_index(path: Path, progress: Progress = no_progress) -> XdfIndex | None:
    """Of every chunk whose checksum holds. None if the file is not dyadlink's."""
    with opened(path) as file:
        if (header := _header(file, path)) is None:
            return None
        software = header.iterfind("dyadlink/software")
        index = XdfIndex({s.findtext("name", ""): s.findtext("version", "") for s in software})
        start = file.tell()
        end = file.seek(0, 2)
        key = int(text) if (text := header.findtext("dyadlink/key", "")).isdecimal() else None
        for position, chunk, lost in checksums.intact_chunks(file, start, key):
            _add(index, position, chunk)
            progress()
            index.lost_bytes += lost
            index.ends_intact = position + len(chunk.raw) == end
    return index


def _add(index: XdfIndex, position: int, chunk: checksums.ChunkChecksum) -> None:
    tag, number, at = xdf.split(raw := chunk.raw)
    if tag == xdf.ChunkTag.STREAM_HEADER:
        described = ElementTree.fromstring(raw[at:]).findtext("desc/dyadlink", "")
        index.streams[number] = msgspec.json.decode(described, type=Stream)
        index.chunks[number] = Chunks()
    elif (stream := index.streams.get(number)) is None:  # its header was damaged
        index.lost_bytes += len(raw)
    elif tag == xdf.ChunkTag.SAMPLES:
        chunks = index.chunks[number]
        count = xdf.count_samples(raw, at)
        n_channels = len(stream.layout.channels) if stream.layout else 0
        each = xdf.sample_bytes(n_channels, stream.channel_format) if stream.layout else 1
        if not 0 < count * each <= len(raw) or chunk.first * each > 2 * position:
            raise ValueError(f"the chunk at byte {position} counts samples that cannot be there")
        if stream.type in _NUMBERED and chunk.first > chunks.firsts[-1]:
            chunks.holes.add(len(chunks))
            chunks.add(0, 0, chunk.first - chunks.firsts[-1])
        chunks.add(position + at, len(raw) - at, count)
        chunks.intact += count
    elif tag == xdf.ChunkTag.CLOCK_OFFSET and stream.clock == "local":
        pair = xdf.read_offset(raw[at:])
        if not index.offsets or pair[0] > index.offsets[-2]:  # each stream has a copy
            index.offsets.extend(pair)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """The file. What goes wrong in reading or decoding it becomes a sentence."""
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise DyadlinkError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except _DAMAGE as error:
        raise damaged(path, str(error)) from None


def damaged(path: Path, cause: str) -> DamagedError:
    cause = " ".join(cause.split())[:100]
    return DamagedError(
        f"{path} is damaged ({cause}). Copy it again from the computer that recorded it."
    )


def _header(file: BinaryIO, path: Path) -> ElementTree.Element | None:
    """Leaves the file just behind it."""
    first = next(xdf.scan(file), None) if file.read(len(xdf.MAGIC)) == xdf.MAGIC else None
    if first is None or first.tag != xdf.ChunkTag.FILE_HEADER or first.size > MAX_HEADER_BYTES:
        return None
    header = ElementTree.fromstring(xdf.content(file, first))
    written = header.findtext("dyadlink/format_version")
    if written and int(written) > FORMAT_VERSION:
        raise DyadlinkError(
            f"{path} is in format {written}, and this dyadlink reads up to {FORMAT_VERSION}. "
            "Upgrade dyadlink."
        )
    return header if written else None
