"""Writes one audio track to WAV files, and picks the few timestamps that time every frame."""

import contextlib
import copy
import math
import struct
import zlib
from collections import deque
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.disk.paths import claim_sound
from dyadlink.recording.disk.timeout import Progress, no_progress
from dyadlink.recording.events import SoundBegun
from dyadlink.recording.streams import FORMAT_VERSION, numbers_stream
from dyadlink.signals import Block

# WAV counts bytes in 32 bits. At 48 kHz a file fills after 5.8 hours.
MAX_FRAMES = 1_000_000_000
FRAME_BYTES = 4
# Linear interpolation between two stored timestamps is right to within this.
MAX_DEVIATION_S = 20e-6
TIMESTAMP_EVERY_S = 1.0
# After a stall, the waiting blocks go to the disk in writes of this many.
BLOCKS_AT_ONCE = 500
CLOCK_UNITS = {"frame": "frames", "crc": "none"}

WAVE_FORMAT_IEEE_FLOAT = 3
COMMENT_BYTES = 30


class _Timestamp(NamedTuple):
    """One sample of an `AudioClock` stream.

    `crc` is the CRC-32 of all frames up to and including `frame`, so any two timestamps check the
    frames between them.
    """

    frame: int
    time_s: float
    crc: int


class SoundWriter:
    """One audio track as mono WAV files in 32-bit floats, which keep every bit.

    The frames' times are kept as a piecewise linear function, whose knots `drain_timestamps`
    returns for the XDF stream `clock`. A new line begins whenever a block's times leave the
    present one, and the frames on both sides of that change are timestamped.

    It belongs to one thread, and only `sync` and `close` touch the disk. The WAV header is our
    own, because libsndfile writes its lengths only when it closes, and cannot go on after a full
    disk.
    """

    def __init__(self, stem: Path, name: str, sfreq: float) -> None:
        self.clock = numbers_stream(name, "AudioClock", CLOCK_UNITS, local=True)
        self._stem = stem
        self._sfreq = sfreq

        # All frames that `write` was given, and their CRC-32.
        self.frames = 0
        self._crc = 0
        # The blocks that wait for the disk: the time of the first frame, and the bytes.
        self._waiting: deque[tuple[float, bytes]] = deque()

        # What is on the disk.
        self.files: list[DurableFile] = []
        self.frames_saved = 0
        self.crc_saved = 0
        self.frames_by_file: list[int] = []
        self._needs_file = True
        self._empty_files: list[DurableFile] = []
        self._file_events: list[tuple[float, SoundBegun]] = []

        # The present line: where it begins, and its slope.
        self._line_frame = 0
        self._line_time_s = -math.inf
        self._period_s = 1 / sfreq

        self._newest: _Timestamp | None = None
        self._last_timestamped_frame = -1
        self._timestamps: list[_Timestamp] = []

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self.files]

    def continued_at(self, stem: Path) -> Self:
        """Returns a writer whose next file is at `stem`, with its own copy of what waits."""
        continued = copy.copy(self)
        continued._stem = stem
        continued._needs_file = True
        continued._waiting = self._waiting.copy()
        continued._timestamps = self._timestamps.copy()
        # A last file that the disk took nothing of is no audio file, and no part of the track.
        n_files = sum(n_frames > 0 for n_frames in self.frames_by_file)
        continued.files = self.files[:n_files]
        continued._empty_files = self._empty_files + self.files[n_files:]
        continued.frames_by_file = self.frames_by_file[:n_files]
        continued._file_events = [
            (time_s, event)
            for time_s, event in self._file_events
            if event.first_frame < self.frames_saved
        ]
        return continued

    def write(self, block: Block) -> None:
        """Queues (1, frames), evenly timestamped in the local clock."""
        n_frames = len(block)
        if not n_frames:
            return
        raw = block.data[0].astype("<f4").tobytes()
        first = self.frames
        last = first + n_frames - 1
        first_s = float(block.times_s[0])
        last_s = float(block.times_s[-1])

        if not (self._is_on_line(first, first_s) and self._is_on_line(last, last_s)):
            self._keep(self._newest)
            self._keep(_Timestamp(first, first_s, zlib.crc32(raw[:FRAME_BYTES], self._crc)))
            self._line_frame = first
            self._line_time_s = first_s
            period_s = (last_s - first_s) / max(1, n_frames - 1)
            self._period_s = period_s or 1 / self._sfreq

        self._waiting.append((first_s, raw))
        self.frames += n_frames
        self._crc = zlib.crc32(raw, self._crc)
        self._newest = _Timestamp(last, last_s, self._crc)

    def drain_timestamps(self) -> Block | None:
        """Returns the new samples of `clock` as (frame and CRC, timestamps), if there are any.

        Call it after a `sync`: the last timestamp shows a reader which frames reached the disk.
        """
        self._keep(self._newest)
        if not self._timestamps:
            return None
        frames, times_s, crcs = np.array(self._timestamps).T
        self._timestamps = []
        return Block(np.array([frames, crcs]), times_s)

    def drain_file_events(self) -> list[tuple[float, SoundBegun]]:
        """Returns an event for each new file, with the local time of its first frame."""
        events = self._file_events
        self._file_events = []
        return events

    def sync(self, progress: Progress = no_progress) -> None:
        """Puts everything on the disk. After an error, the next call goes on from there."""
        while self._waiting:
            time_s, raw = self._waiting[0]
            if self._needs_file or self.frames_by_file[-1] + len(raw) // FRAME_BYTES > MAX_FRAMES:
                self._begin_file(time_s)

            blocks = self._next_blocks()
            content = b"".join(blocks)
            self._append(content)

            self.frames_saved += len(content) // FRAME_BYTES
            self.crc_saved = zlib.crc32(content, self.crc_saved)
            for _ in blocks:
                self._waiting.popleft()
            progress()

    def close(self, progress: Progress = no_progress) -> None:
        """Writes what is waiting, and closes every file even if that fails."""
        try:
            self.sync()
        finally:
            with contextlib.ExitStack() as stack:
                for file in self.files + self._empty_files:
                    stack.callback(file.close, progress)

    def _is_on_line(self, frame: int, time_s: float) -> bool:
        """Measured from the line's beginning, since many small steps add up to a large one."""
        elapsed_s = time_s - self._line_time_s
        deviation_s = elapsed_s - (frame - self._line_frame) * self._period_s
        # Half, because the next timestamp may be off this line by as much to the other side.
        return abs(deviation_s) <= MAX_DEVIATION_S / 2 and elapsed_s < TIMESTAMP_EVERY_S

    def _keep(self, timestamp: _Timestamp | None) -> None:
        """Keeps a timestamp for the recording, unless its frame has one."""
        if timestamp is not None and timestamp.frame > self._last_timestamped_frame:
            self._timestamps.append(timestamp)
            self._last_timestamped_frame = timestamp.frame

    def _begin_file(self, time_s: float) -> None:
        part = f"_part-{len(self.files) + 1}" if self.files else ""
        path = claim_sound(self._stem.parent, f"{self._stem.name}{part}")
        self.files.append(DurableFile(path))
        self.frames_by_file.append(0)
        self._needs_file = False
        event = SoundBegun(path.name, self.clock.name, self.frames_saved, self._sfreq)
        self._file_events.append((time_s, event))

    def _next_blocks(self) -> list[bytes]:
        """The oldest waiting blocks that fit into one write and the last file; at least one."""
        blocks: list[bytes] = []
        n_frames = self.frames_by_file[-1]
        for _, raw in self._waiting:
            n_frames += len(raw) // FRAME_BYTES
            if blocks and (n_frames > MAX_FRAMES or len(blocks) == BLOCKS_AT_ONCE):
                break
            blocks.append(raw)
        return blocks

    def _append(self, content: bytes) -> None:
        """Adds frames to the last file, and brings the lengths in its header up to date."""
        file = self.files[-1]
        n_frames = self.frames_by_file[-1] + len(content) // FRAME_BYTES
        header = _wav_header(round(self._sfreq), n_frames)
        if not file.size:
            content = header + content
        file.append(content, header)
        self.frames_by_file[-1] = n_frames


def _wav_header(sfreq: int, n_frames: int) -> bytes:
    """Everything in front of the frames. Its length does not depend on the arguments."""
    data_bytes = FRAME_BYTES * n_frames
    sample_format = struct.pack(
        "<HHIIHHH",
        WAVE_FORMAT_IEEE_FLOAT,
        1,  # channels
        sfreq,
        FRAME_BYTES * sfreq,  # bytes a second
        FRAME_BYTES,
        8 * FRAME_BYTES,  # bits a sample
        0,  # bytes of extension
    )
    comment = f"dyadlink format_version {FORMAT_VERSION}".encode().ljust(COMMENT_BYTES, b"\0")
    chunks = (
        _riff_chunk(b"fmt ", sample_format)
        + _riff_chunk(b"fact", struct.pack("<I", n_frames))
        + _riff_chunk(b"LIST", b"INFO" + _riff_chunk(b"ICMT", comment))
        + struct.pack("<4sI", b"data", data_bytes)
    )
    riff_bytes = len(b"WAVE") + len(chunks) + data_bytes
    return struct.pack("<4sI4s", b"RIFF", riff_bytes, b"WAVE") + chunks


def _riff_chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content
