"""Writes one XDF file, in checksummed batches that survive a crash."""

import contextlib
import copy
import datetime
import secrets
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.disk.timeout import Progress, no_progress
from dyadlink.recording.streams import FORMAT_VERSION, Stream, TextSample, Xml
from dyadlink.recording.versions import software_versions
from dyadlink.recording.xdf import checksums
from dyadlink.recording.xdf import chunks as xdf
from dyadlink.signals import Block

# What has waited for the disk is written in pieces, each far below the reader's limit.
BATCH_BYTES = 2**22
TEXTS_PER_CHUNK = 256
WIDEST_VALUE_BYTES = 8


@dataclass
class _StreamState:
    """What has been written of one stream, which has `number` in the file."""

    stream: Stream
    number: int
    n_samples: int = 0
    n_saved: int = 0  # of those, on the disk
    first_s: float = 0.0
    last_s: float = 0.0


class _WaitingChunk(NamedTuple):
    """A chunk that waits for the disk."""

    chunk: checksums.ListedChunk
    state: _StreamState
    n_samples: int


class XdfWriter:
    """An XDF file that is being written, at a path that is new or an empty file.

    It belongs to one thread. The `write_` methods only encode and queue; `sync` and `close` touch
    the disk.
    """

    def __init__(self, path: Path) -> None:
        self.file = DurableFile(path)
        self._key = secrets.randbits(64)  # tells this file's batches from an older file's
        self._header = _file_header(self._key, {})
        self._earlier_parts: list[DurableFile] = []
        self._streams: dict[tuple[str, str], _StreamState] = {}  # by type and name
        self._last_offset: bytes | None = None
        self._waiting: deque[_WaitingChunk] = deque()
        self._n_batches = 0
        # The position and `true_length` of the last batch, until that has been patched in.
        self._length_patch: tuple[int, bytes] | None = None

    @property
    def paths(self) -> list[Path]:
        """The parts of the recording. The last is that of `file`."""
        return [file.path for file in (*self._earlier_parts, self.file)]

    def continued_in(self, file: DurableFile) -> Self:
        """Returns a writer of the next part, with its own copy of what waits. It writes nothing."""
        continued = copy.copy(self)
        continued.file = file
        continued._earlier_parts = [*self._earlier_parts, self.file]
        place: Xml = {"part": len(self.paths) + 1, "previous_bytes": self.file.size}
        continued._header = _file_header(self._key, place)
        continued._streams = {key: copy.copy(state) for key, state in list(self._streams.items())}
        states = {state.number: state for state in continued._streams.values()}
        continued._waiting = deque(
            waiting._replace(state=states[waiting.state.number]) for waiting in list(self._waiting)
        )
        continued._length_patch = None
        return continued

    def samples_written(self, stream: Stream) -> int:
        """How many samples of a stream are on the disk."""
        state = self._streams.get((stream.type, stream.name))
        return state.n_saved if state else 0

    def counts(self) -> dict[str, int]:
        """The samples on the disk, by "<type> <name>" of each stream."""
        return {" ".join(key): state.n_saved for key, state in self._streams.items()}

    def declare(self, stream: Stream) -> _StreamState:
        """Writes the stream's header, unless that is done."""
        key = (stream.type, stream.name)
        if key in self._streams:
            return self._streams[key]
        state = _StreamState(stream, number=len(self._streams) + 1)
        self._streams[key] = state
        self._queue(xdf.ChunkTag.STREAM_HEADER, xdf.xml(stream.header()), state)
        if stream.clock == "session":
            self._queue(xdf.ChunkTag.CLOCK_OFFSET, xdf.offset(0.0, 0.0), state)
        elif self._last_offset:
            # After a crash before the next offset, pyxdf would silently return local time.
            self._queue(xdf.ChunkTag.CLOCK_OFFSET, self._last_offset, state)
        return state

    def write_numbers(self, stream: Stream, block: Block) -> None:
        """Queues (channels, samples): all of them or, on an error, none."""
        stream.check(block)
        sample_bytes = WIDEST_VALUE_BYTES * len(block.data) + xdf.TIMESTAMP_BYTES
        samples_per_chunk = max(1, BATCH_BYTES // sample_bytes)
        starts = range(0, len(block), samples_per_chunk)
        parts = [block[start : start + samples_per_chunk] for start in starts]
        contents = [xdf.numbers(part, stream.channel_format) for part in parts]
        for part, content in zip(parts, contents, strict=True):
            first_s = float(part.times_s[0])
            last_s = float(part.times_s[-1])
            self._queue_samples(stream, content, len(part), first_s, last_s)

    def write_texts(self, stream: Stream, samples: Sequence[TextSample]) -> None:
        """Queues texts. With none, not even the stream's header is written."""
        for start in range(0, len(samples), TEXTS_PER_CHUNK):
            part = samples[start : start + TEXTS_PER_CHUNK]
            first_s, _ = part[0]
            last_s, _ = part[-1]
            self._queue_samples(stream, xdf.texts(part), len(part), first_s, last_s)

    def write_offset(self, local_s: float, offset_s: float) -> None:
        """Queues session time minus local time, for every stream in the local clock."""
        self._last_offset = xdf.offset(local_s, offset_s)
        for state in self._streams.values():
            if state.stream.clock == "local":
                self._queue(xdf.ChunkTag.CLOCK_OFFSET, self._last_offset, state)

    def sync(self, progress: Progress = no_progress) -> None:
        """Puts everything on the disk. After an error, the next call goes on from there."""
        if not self.file.size:
            self.file.append(self._header)
        self._patch_length()
        while self._waiting:
            chunks = self._next_chunks()
            batch = checksums.pack(self._key, self._n_batches, chunks)
            position = self.file.size
            self.file.append(batch.content)

            self._n_batches += 1
            self._length_patch = (position, batch.true_length)
            for _ in chunks:
                saved = self._waiting.popleft()
                saved.state.n_saved += saved.n_samples
            progress()
            self._patch_length()

    def close(self, progress: Progress = no_progress) -> None:
        """Writes the streams' footers and all that waits, and closes the file."""
        try:
            for state in self._streams.values():
                footer = xdf.footer(state.first_s, state.last_s, state.n_samples)
                self._queue(xdf.ChunkTag.STREAM_FOOTER, footer, state)
            self.sync()
            self.file.sync()
        finally:
            with contextlib.ExitStack() as stack:
                for file in (*self._earlier_parts, self.file):
                    stack.callback(file.close, progress)

    def abandon(self) -> None:
        """Leaves the file as a crash would, just after a `sync`."""
        with contextlib.closing(self.file):
            self.sync()

    def _next_chunks(self) -> list[checksums.ListedChunk]:
        """The oldest waiting chunks, as many as make one batch."""
        chunks = []
        n_bytes = 0
        for waiting in self._waiting:
            chunks.append(waiting.chunk)
            n_bytes += len(waiting.chunk.raw)
            if n_bytes >= BATCH_BYTES or len(chunks) == checksums.MAX_CHUNKS:
                break
        return chunks

    def _patch_length(self) -> None:
        """Makes the last batch, which is now whole on the disk, visible to other programs."""
        if self._length_patch:
            self.file.patch(*self._length_patch)
            self._length_patch = None

    def _queue_samples(
        self, stream: Stream, content: bytes, n_samples: int, first_s: float, last_s: float
    ) -> None:
        state = self.declare(stream)
        self._queue(xdf.ChunkTag.SAMPLES, content, state, n_samples)
        if not state.n_samples:
            state.first_s = first_s
        state.last_s = last_s
        state.n_samples += n_samples

    def _queue(
        self, tag: xdf.ChunkTag, content: bytes, state: _StreamState, n_samples: int = 0
    ) -> None:
        chunk = checksums.ListedChunk(xdf.chunk(tag, content, state.number), state.n_samples)
        self._waiting.append(_WaitingChunk(chunk, state, n_samples))


def _file_header(key: int, place: Xml) -> bytes:
    """`place` says where a later part belongs."""
    versions = software_versions()
    software: list[Xml] = [{"name": name, "version": version} for name, version in versions.items()]
    header: Xml = {
        "version": "1.0",
        "datetime": datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
        "dyadlink": {
            "format_version": FORMAT_VERSION,
            "version": versions["dyadlink"],
            "key": key,
            **place,
            "software": software,
        },
    }
    return xdf.MAGIC + xdf.chunk(xdf.ChunkTag.FILE_HEADER, xdf.xml(header))
