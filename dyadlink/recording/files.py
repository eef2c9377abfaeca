"""The open files of one run: an XDF file, and a WAV file for each audio track."""

import contextlib
import copy
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np

from dyadlink.file_names import file_name
from dyadlink.recording.audio.writer import SoundWriter
from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.disk.timeout import Progress
from dyadlink.recording.events import EVENTS, Event
from dyadlink.recording.markers import EncodedMarker, write_markers
from dyadlink.recording.streams import Stream
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.runtime.json_text import encode_json
from dyadlink.signals import Block, join


class RecordingFiles:
    """Encodes what a site records, and keeps it in memory until `sync` has put it on the disk.

    The thread that holds `lock` owns it. Only `sync` and `close` touch the disk. An error in a
    `write_` method costs only the data that it concerns, and is kept for `raise_write_error`.
    """

    def __init__(self, path: Path) -> None:
        self.xdf = XdfWriter(path)
        self.tracks: dict[str, SoundWriter] = {}
        self.lock = threading.Lock()
        self.is_closed = False
        self._write_error: Exception | None = None
        # NaN in place of samples that could not be written, so that later ones keep their numbers.
        self._stand_ins: list[tuple[Stream, Block]] = []

    @property
    def path(self) -> Path:
        """The XDF file that grows."""
        return self.xdf.file.path

    @property
    def in_use(self) -> list[DurableFile]:
        """The files in the folder of `path`."""
        audio = [file for track in list(self.tracks.values()) for file in track.files]
        return [self.xdf.file, *(file for file in audio if file.path.parent == self.path.parent)]

    @property
    def n_bytes(self) -> int:
        """The size of `in_use`."""
        return sum(file.size for file in self.in_use)

    def continued_in(self, rest: DurableFile) -> Self:
        """Returns files that go on in `rest` and beside it, with all that waits here.

        They share nothing that changes, since a thread may be stuck in a write to these.
        """
        continued = copy.copy(self)
        continued.xdf = self.xdf.continued_in(rest)
        continued.tracks = {
            name: track.continued_at(_track_stem(rest.path, name))
            for name, track in list(self.tracks.items())
        }
        continued.lock = threading.Lock()
        continued._stand_ins = self._stand_ins.copy()
        return continued

    def write_audio(self, blocks: list[tuple[str, float, Block]]) -> None:
        """Takes each block with its track's name and sampling rate."""
        for name, sfreq, block in blocks:
            with self._keeping_error():
                if name not in self.tracks:
                    self.tracks[name] = SoundWriter(_track_stem(self.path, name), name, sfreq)
                self.tracks[name].write(block)

    def write_samples(self, blocks: list[tuple[Stream, Block]]) -> None:
        # Streams are told apart by identity: hashing a thousand channels for each block is slow.
        by_stream: dict[int, tuple[Stream, list[Block]]] = {}
        for stream, block in self._stand_ins + blocks:
            _, own = by_stream.setdefault(id(stream), (stream, []))
            own.append(block)
        self._stand_ins = []
        for stream, own in by_stream.values():
            try:
                self.xdf.write_numbers(stream, join(own))
            except Exception as error:
                self._write_error = error
                if stream.layout and stream.layout.sfreq:
                    self._stand_ins += [(stream, _as_nan(block)) for block in own]

    def write_markers(self, markers: list[EncodedMarker]) -> None:
        with self._keeping_error():
            write_markers(self.xdf, markers)

    def write_events(self, events: list[tuple[float, Event]]) -> None:
        encoded = []
        for time_s, event in events:
            with self._keeping_error():
                encoded.append((time_s, encode_json(event).decode()))
        with self._keeping_error():
            self.xdf.write_texts(EVENTS, encoded)

    def raise_write_error(self) -> None:
        """Raises the last error of a `write_` method since the call before, if there was one."""
        error = self._write_error
        self._write_error = None
        if error:
            raise error

    def sync(self, progress: Progress) -> None:
        """Puts everything on the disk. One file's error does not keep the others from it."""
        audio_error = None
        # The audio goes first, because the XDF file vouches for the frames that it timestamps.
        for track in self.tracks.values():
            try:
                track.sync(progress)
            except OSError as error:
                audio_error = error
                continue
            self.write_events(list(track.drain_file_events()))
            if timestamps := track.drain_timestamps():
                self.xdf.write_numbers(track.clock, timestamps)
        self.xdf.sync(progress)
        if audio_error:
            raise audio_error

    def close(self, progress: Progress) -> list[str]:
        """Closes every file. Returns the cause of each error."""
        causes: list[str] = []
        with self.lock:
            if self.is_closed:
                return causes
            self.is_closed = True
            writers: list[SoundWriter | XdfWriter] = [*self.tracks.values(), self.xdf]
            for writer in writers:
                try:
                    writer.close(progress)
                except OSError as error:
                    causes.append(error.strerror or str(error))
        return causes

    def delete(self) -> None:
        for file in self.in_use:
            with contextlib.suppress(OSError):
                file.path.unlink()

    @contextlib.contextmanager
    def _keeping_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._write_error = error


def _as_nan(block: Block) -> Block:
    """The samples take no memory."""
    return Block(np.broadcast_to(np.float32("nan"), block.data.shape), block.times_s)


def _track_stem(xdf_path: Path, name: str) -> Path:
    track = file_name(name).replace(" ", "-")
    return xdf_path.with_name(f"{xdf_path.stem}_{track}")
