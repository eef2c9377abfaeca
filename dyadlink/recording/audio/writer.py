"""Writes one sound to WAV files, and works out the few stamps that give every frame its time."""

import contextlib
import math
import struct
import zlib
from collections import deque
from pathlib import Path
from typing import TypeAlias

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
# Times between two stamps lie on the line through them, to within this.
MAX_DEVIATION_S = 20e-6
STAMP_EVERY_S = 1.0
BLOCKS_AT_ONCE = 500
# The CRC-32 is of all frames up to and with the stamped one, so any two stamps check those between.
CLOCK_UNITS = {"frame": "frames", "crc": "none"}

# Frame, time and CRC.
_Stamp: TypeAlias = tuple[int, float, int]


class SoundWriter:
    """32-bit floats keep every bit. Only `sync` and `close` touch the disk.

    The header is our own, because libsndfile writes its lengths only when it closes, and cannot
    go on after a full disk.
    """

    def __init__(self, stem: Path, name: str, sfreq: float) -> None:
        self.clock = numbers_stream(name, "AudioClock", CLOCK_UNITS, local=True)
        self.files: list[DurableFile] = []
        self.frames = 0
        self.frames_saved = 0
        self._crc = 0
        self.crc_saved = 0
        self._stem = stem
        self._sfreq = sfreq
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._in_file = 0
        self._anchor = (0, -math.inf)
        self._period_s = 1 / sfreq
        self._stamped = -1
        self._last: _Stamp | None = None
        self._stamps: list[_Stamp] = []
        self._begun: list[tuple[float, SoundBegun]] = []

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self.files]

    def write(self, block: Block) -> None:
        """Takes (1, frames), evenly stamped in this computer's clock."""
        if not len(block):
            return
        raw = block.data[0].astype("<f4").tobytes()
        self._waiting.append((float(block.times_s[0]), raw))
        first = (self.frames, float(block.times_s[0]))
        last = (self.frames + len(block) - 1, float(block.times_s[-1]))
        if not (self._is_on_line(*first) and self._is_on_line(*last)):
            self._stamp(self._last)
            self._stamp((*first, zlib.crc32(raw[:FRAME_BYTES], self._crc)))
            self._anchor = first
            self._period_s = (last[1] - first[1]) / max(1, len(block) - 1) or 1 / self._sfreq
        self.frames += len(block)
        self._crc = zlib.crc32(raw, self._crc)
        self._last = (*last, self._crc)

    def drain_timestamps(self) -> Block | None:
        """For after a `sync`. The last stamp tells a reader which frames had reached the disk."""
        self._stamp(self._last)
        stamps = np.array(self._stamps)
        self._stamps = []
        return Block(stamps[:, [0, 2]].T, stamps[:, 1]) if len(stamps) else None

    def drain_file_events(self) -> list[tuple[float, SoundBegun]]:
        begun = self._begun
        self._begun = []
        return begun

    def sync(self, progress: Progress = no_progress) -> None:
        """Puts everything on the disk. After an error, the next call goes on from there."""
        while self._waiting:
            time_s, raw = self._waiting[0]
            if not self.files or self._in_file + len(raw) // FRAME_BYTES > MAX_FRAMES:
                self._next_file(time_s)
            raws = list[bytes]()
            frames = self._in_file
            for _, raw in self._waiting:
                more = frames + len(raw) // FRAME_BYTES
                if raws and (more > MAX_FRAMES or len(raws) == BLOCKS_AT_ONCE):
                    break
                raws.append(raw)
                frames = more
            file = self.files[-1]
            header = _header(round(self._sfreq), frames)
            file.append(b"".join(raws if file.size else [header, *raws]), header)
            self.frames_saved += frames - self._in_file
            self._in_file = frames
            for _ in raws:
                self.crc_saved = zlib.crc32(self._waiting.popleft()[1], self.crc_saved)
            progress()

    def close(self, progress: Progress = no_progress) -> None:
        try:
            self.sync()
        finally:
            with contextlib.ExitStack() as stack:
                for file in self.files:
                    stack.callback(file.close, progress)

    def _is_on_line(self, frame: int, time_s: float) -> bool:
        """Judged from the last stamp, since many small steps add up to a large one."""
        elapsed_s = time_s - self._anchor[1]
        deviation_s = elapsed_s - (frame - self._anchor[0]) * self._period_s
        # The next stamp may be off this line by as much to the other side.
        return abs(deviation_s) <= MAX_DEVIATION_S / 2 and elapsed_s < STAMP_EVERY_S

    def _stamp(self, point: _Stamp | None) -> None:
        if point is not None and point[0] > self._stamped:
            self._stamps.append(point)
            self._stamped = point[0]

    def _next_file(self, time_s: float) -> None:
        part = f"_part-{len(self.files) + 1}" if self.files else ""
        path = claim_sound(self._stem.parent, f"{self._stem.name}{part}")
        self.files.append(DurableFile(path))
        self._in_file = 0
        begun = SoundBegun(path.name, self.clock.name, self.frames_saved, self._sfreq)
        self._begun.append((time_s, begun))


def _header(sfreq: int, frames: int) -> bytes:
    def chunk(name: bytes, content: bytes) -> bytes:
        return name + struct.pack("<I", len(content)) + content

    comment = f"dyadlink format_version {FORMAT_VERSION}".encode().ljust(30, b"\0")
    ieee_mono = struct.pack("<HHIIHHH", 3, 1, sfreq, FRAME_BYTES * sfreq, FRAME_BYTES, 32, 0)
    chunks = (
        chunk(b"fmt ", ieee_mono)
        + chunk(b"fact", struct.pack("<I", frames))
        + chunk(b"LIST", b"INFO" + chunk(b"ICMT", comment))
        + struct.pack("<4sI", b"data", FRAME_BYTES * frames)
    )
    size = 4 + len(chunks) + FRAME_BYTES * frames
    return struct.pack("<4sI4s", b"RIFF", size, b"WAVE") + chunks
