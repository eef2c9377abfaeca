"""Writes one XDF file. It belongs to one thread."""

import contextlib
import datetime
import errno
import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from dyadlink.recording import xdf
from dyadlink.recording.streams import FORMAT_VERSION, Stream
from dyadlink.signals import Block


@dataclass
class _Tally:
    stream: Stream
    number: int
    samples: int = 0
    first_s: float = 0.0
    last_s: float = 0.0


class XdfWriter:
    """Takes a path that is new, or an empty file."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab")
        if self._file.tell():
            self._file.close()
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path))
        self._offset: bytes | None = None
        self._tallies: dict[tuple[str, str], _Tally] = {}
        header: xdf.Xml = {
            "version": "1.0",
            "datetime": datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
            "dyadlink": {"format_version": FORMAT_VERSION, "version": version("dyadlink")},
        }
        self._file.write(xdf.MAGIC + xdf.chunk(xdf.Tag.FILE_HEADER, xdf.xml(header)))

    def samples_written(self, stream: Stream) -> int:
        tally = self._tallies.get((stream.type, stream.name))
        return tally.samples if tally else 0

    def declare(self, stream: Stream) -> _Tally:
        """Writes the stream's header, unless that is done."""
        key = (stream.type, stream.name)
        if key not in self._tallies:
            number = len(self._tallies) + 1
            self._tallies[key] = _Tally(stream, number)
            self._put(xdf.Tag.STREAM_HEADER, xdf.xml(stream.header()), number)
            if stream.clock == "session":
                self._put(xdf.Tag.CLOCK_OFFSET, xdf.offset(0.0, 0.0), number)
            elif self._offset:
                # After a crash before the next offset, pyxdf would give local time without a word.
                self._put(xdf.Tag.CLOCK_OFFSET, self._offset, number)
        return self._tallies[key]

    def write_numbers(self, stream: Stream, block: Block) -> None:
        stream.check(block)
        if not len(block):
            return
        times_s = (float(block.times_s[0]), float(block.times_s[-1]))
        self._samples(stream, xdf.numbers(block, stream.channel_format), len(block), times_s)

    def write_texts(self, stream: Stream, samples: Sequence[tuple[float, str]]) -> None:
        self._samples(stream, xdf.texts(samples), len(samples), (samples[0][0], samples[-1][0]))

    def write_offset(self, local_s: float, offset_s: float) -> None:
        """Notes, for every stream in this computer's clock, how far session time is from it."""
        self._offset = xdf.offset(local_s, offset_s)
        for tally in self._tallies.values():
            if tally.stream.clock == "local":
                self._put(xdf.Tag.CLOCK_OFFSET, self._offset, tally.number)

    def sync(self) -> None:
        """Puts everything on the disk, behind a boundary at which a reader can find its place."""
        self._put(xdf.Tag.BOUNDARY, xdf.BOUNDARY)
        self._file.flush()
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._file:
            for tally in self._tallies.values():
                footer: xdf.Xml = {
                    "first_timestamp": tally.first_s,
                    "last_timestamp": tally.last_s,
                    "sample_count": tally.samples,
                }
                self._put(xdf.Tag.STREAM_FOOTER, xdf.xml(footer), tally.number)
            self.sync()

    def abandon(self) -> None:
        """Closes after a failed write. Anything behind half a chunk would make it look whole."""
        with contextlib.suppress(OSError):
            self._file.close()

    def _samples(
        self, stream: Stream, content: bytes, count: int, times_s: tuple[float, float]
    ) -> None:
        tally = self.declare(stream)
        self._put(xdf.Tag.SAMPLES, content, tally.number)
        tally.first_s = tally.first_s if tally.samples else times_s[0]
        tally.samples, tally.last_s = tally.samples + count, times_s[1]

    def _put(self, tag: xdf.Tag, content: bytes, stream: int | None = None) -> None:
        self._file.write(xdf.chunk(tag, content, stream))
