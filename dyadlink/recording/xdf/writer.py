"""Writes one XDF file. It belongs to one thread."""

import contextlib
import datetime
import secrets
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.disk.timeout import Progress, no_progress
from dyadlink.recording.streams import FORMAT_VERSION, Stream, Xml
from dyadlink.recording.versions import software_versions
from dyadlink.recording.xdf import checksums
from dyadlink.recording.xdf import chunks as xdf
from dyadlink.signals import Block

# What has waited for the disk goes in pieces, each far below the reader's limit.
BATCH_BYTES = 2**22
CHUNK_TEXTS = 256


@dataclass
class _Tally:
    stream: Stream
    number: int
    samples: int = 0
    saved: int = 0
    first_s: float = 0.0
    last_s: float = 0.0


class XdfWriter:
    """Takes a path that is new, or an empty file. Only `sync` and the closing touch the disk."""

    def __init__(self, path: Path) -> None:
        self.file = DurableFile(path)
        self._offset: bytes | None = None
        self._tallies: dict[tuple[str, str], _Tally] = {}
        self._waiting: deque[tuple[checksums.ChunkChecksum, _Tally, int]] = deque()
        self._key = secrets.randbits(64)
        self._batches = 0
        self._unveil: tuple[int, bytes] | None = None
        versions = software_versions()
        software: list[Xml] = [{"name": n, "version": v} for n, v in versions.items()]
        own: Xml = {"format_version": FORMAT_VERSION, "version": versions["dyadlink"]}
        header: Xml = {
            "version": "1.0",
            "datetime": datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
            "dyadlink": {**own, "key": self._key, "software": software},
        }
        self._header = xdf.MAGIC + xdf.chunk(xdf.ChunkTag.FILE_HEADER, xdf.xml(header))

    def samples_written(self, stream: Stream) -> int:
        """Those that are on the disk."""
        tally = self._tallies.get((stream.type, stream.name))
        return tally.saved if tally else 0

    def counts(self) -> dict[str, int]:
        return {" ".join(key): tally.saved for key, tally in self._tallies.items()}

    def declare(self, stream: Stream) -> _Tally:
        """Writes the stream's header, unless that is done."""
        key = (stream.type, stream.name)
        if key not in self._tallies:
            tally = self._tallies[key] = _Tally(stream, len(self._tallies) + 1)
            self._put(xdf.ChunkTag.STREAM_HEADER, xdf.xml(stream.header()), tally)
            if stream.clock == "session":
                self._put(xdf.ChunkTag.CLOCK_OFFSET, xdf.offset(0.0, 0.0), tally)
            elif self._offset:
                # After a crash before the next offset, pyxdf would give local time without a word.
                self._put(xdf.ChunkTag.CLOCK_OFFSET, self._offset, tally)
        return self._tallies[key]

    def write_numbers(self, stream: Stream, block: Block) -> None:
        stream.check(block)
        step = max(1, BATCH_BYTES // (8 * len(block.data) + 9))
        for at in range(0, len(block), step):
            part = block[at : at + step]
            times_s = (float(part.times_s[0]), float(part.times_s[-1]))
            self._samples(stream, xdf.numbers(part, stream.channel_format), len(part), times_s)

    def write_texts(self, stream: Stream, samples: Sequence[tuple[float, str]]) -> None:
        for at in range(0, len(samples), CHUNK_TEXTS):
            part = samples[at : at + CHUNK_TEXTS]
            self._samples(stream, xdf.texts(part), len(part), (part[0][0], part[-1][0]))

    def write_offset(self, local_s: float, offset_s: float) -> None:
        """Notes, for every stream in this computer's clock, how far session time is from it."""
        self._offset = xdf.offset(local_s, offset_s)
        for tally in self._tallies.values():
            if tally.stream.clock == "local":
                self._put(xdf.ChunkTag.CLOCK_OFFSET, self._offset, tally)

    def sync(self, progress: Progress = no_progress) -> None:
        """Puts everything on the disk. After an error, the next call goes on from there."""
        if not self.file.size:
            self.file.append(self._header)
        self._unveil_last()
        while self._waiting:
            chunks = []
            size = 0
            for chunk, _, _ in self._waiting:
                chunks.append(chunk)
                size += len(chunk.raw)
                if size >= BATCH_BYTES or len(chunks) == checksums.MAX_CHUNKS:
                    break
            batch, opening = checksums.pack(self._key, self._batches, chunks)
            self.file.append(batch)
            self._batches, self._unveil = self._batches + 1, (self.file.size - len(batch), opening)
            for _ in chunks:
                _, tally, count = self._waiting.popleft()
                tally.saved += count
            progress()
            self._unveil_last()

    def close(self, progress: Progress = no_progress) -> None:
        try:
            for tally in self._tallies.values():
                footer: Xml = {
                    "first_timestamp": tally.first_s,
                    "last_timestamp": tally.last_s,
                    "sample_count": tally.samples,
                }
                self._put(xdf.ChunkTag.STREAM_FOOTER, xdf.xml(footer), tally)
            self.sync()
            self.file.sync()
        finally:
            self.file.close(progress)

    def abandon(self) -> None:
        """Leaves the file as a crash would, just after a `sync`."""
        with contextlib.closing(self.file):
            self.sync()

    def _unveil_last(self) -> None:
        if self._unveil:
            self.file.patch(*self._unveil)
            self._unveil = None

    def _samples(
        self, stream: Stream, content: bytes, count: int, times_s: tuple[float, float]
    ) -> None:
        tally = self.declare(stream)
        self._put(xdf.ChunkTag.SAMPLES, content, tally, count)
        tally.first_s = tally.first_s if tally.samples else times_s[0]
        tally.samples = tally.samples + count
        tally.last_s = times_s[1]

    def _put(self, tag: xdf.ChunkTag, content: bytes, tally: _Tally, count: int = 0) -> None:
        listed = checksums.ChunkChecksum(xdf.chunk(tag, content, tally.number), tally.samples)
        self._waiting.append((listed, tally, count))
