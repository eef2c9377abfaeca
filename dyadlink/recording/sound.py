"""Writes one sound to WAV files, and works out the few stamps that give every frame its time."""

import math
import os
from pathlib import Path

import numpy as np
import soundfile

from dyadlink.recording.folder import claim_sound
from dyadlink.recording.streams import FORMAT_VERSION, SoundBegun, numbers_stream
from dyadlink.signals import Block

# WAV counts bytes in 32 bits. At 48 kHz a file fills after 5.8 hours.
MAX_FRAMES = 1_000_000_000
FRAME_BYTES = 4
# Times between two stamps lie on the line through them, to within this.
MAX_DEVIATION_S = 20e-6
STAMP_EVERY_S = 1.0


class SoundWriter:
    """32-bit floats keep every bit, and a WAV file opens even if it was never closed."""

    def __init__(self, stem: Path, name: str, sfreq: float) -> None:
        self.clock = numbers_stream(name, "AudioClock", {"frame": "frames"}, local=True)
        self.paths: list[Path] = []
        self.frames = 0
        self._stem, self._sfreq = stem, sfreq
        self._file: soundfile.SoundFile | None = None
        self._room = 0
        self._anchor, self._period_s = (0, -math.inf), 1 / sfreq
        self._stamped = -1
        self._last: tuple[int, float] | None = None
        self._stamps: list[tuple[int, float]] = []
        self._begun: list[tuple[float, SoundBegun]] = []

    def write(self, block: Block) -> None:
        """Takes (1, frames), evenly stamped in this computer's clock."""
        if not len(block):
            return
        if self._file is None or len(block) > self._room:
            self._file = self._next_file(float(block.times_s[0]))
        self._file.write(block.data[0])
        first = (self.frames, float(block.times_s[0]))
        last = (self.frames + len(block) - 1, float(block.times_s[-1]))
        if not (self._is_on_line(*first) and self._is_on_line(*last)):
            self._stamp(self._last)
            self._stamp(first)
            self._anchor = first
            self._period_s = (last[1] - first[1]) / max(1, len(block) - 1) or 1 / self._sfreq
        self.frames, self._room = self.frames + len(block), self._room - len(block)
        self._last = last

    def take_stamps(self) -> Block | None:
        stamps, self._stamps = np.array(self._stamps), []
        return Block(stamps[None, :, 0], stamps[:, 1]) if len(stamps) else None

    def take_begun(self) -> list[tuple[float, SoundBegun]]:
        begun, self._begun = self._begun, []
        return begun

    def sync(self) -> None:
        if self._file is None:
            return
        # libsndfile leaves the lengths at zero until it closes, and other readers believe them.
        data_bytes = FRAME_BYTES * self._file.frames
        with self.paths[-1].open("r+b") as file:
            size = file.seek(0, os.SEEK_END)
            for position, length in ((4, size - 8), (size - data_bytes - 4, data_bytes)):
                file.seek(position)
                file.write(length.to_bytes(4, "little"))
        self._file.flush()

    def close(self) -> None:
        self._stamp(self._last)
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _is_on_line(self, frame: int, time_s: float) -> bool:
        """Judged from the last stamp, since many small steps add up to a large one."""
        elapsed_s = time_s - self._anchor[1]
        deviation_s = elapsed_s - (frame - self._anchor[0]) * self._period_s
        # The next stamp may be off this line by as much to the other side.
        return abs(deviation_s) <= MAX_DEVIATION_S / 2 and elapsed_s < STAMP_EVERY_S

    def _stamp(self, point: tuple[int, float] | None) -> None:
        if point is not None and point[0] > self._stamped:
            self._stamps.append(point)
            self._stamped = point[0]

    def _next_file(self, time_s: float) -> soundfile.SoundFile:
        if self._file is not None:
            self._file.close()
        part = f"_part-{len(self.paths) + 1}" if self.paths else ""
        path = claim_sound(self._stem.parent, f"{self._stem.name}{part}")
        file = soundfile.SoundFile(path, "w", round(self._sfreq), 1, "FLOAT", format="WAV")
        file.comment = f"dyadlink format_version {FORMAT_VERSION}"
        self.paths.append(path)
        self._room = MAX_FRAMES
        begun = SoundBegun(path.name, self.clock.name, self.frames, self._sfreq)
        self._begun.append((time_s, begun))
        return file
