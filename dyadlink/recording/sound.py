"""Writes one sound to WAV files, and works out the few stamps that give every frame its time."""

import math
from pathlib import Path

import numpy as np
import soundfile

from dyadlink.recording.streams import FORMAT_VERSION, SoundBegun, numbers_stream
from dyadlink.signals import Block

# WAV counts bytes in 32 bits. At 48 kHz a file fills after 5.8 hours.
MAX_FRAMES = 1_000_000_000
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
        self._stamped_s = -math.inf
        self._last: tuple[int, float] | None = None
        self._stamps: list[tuple[int, float]] = []
        self._begun: list[tuple[float, SoundBegun]] = []

    def write(self, block: Block) -> None:
        """Takes (1, frames), evenly stamped in this computer's clock."""
        if self._file is None or len(block) > self._room:
            self._file = self._next_file(float(block.times_s[0]))
        self._file.write(block.data[0])
        first_s = float(block.times_s[0])
        broken = self._last and abs(first_s - self._last[1] - 1 / self._sfreq) > MAX_DEVIATION_S
        if broken:
            self._stamp_last()
        if broken or first_s - self._stamped_s >= STAMP_EVERY_S:
            self._stamps.append((self.frames, first_s))
            self._stamped_s = first_s
        self.frames, self._room = self.frames + len(block), self._room - len(block)
        self._last = (self.frames - 1, float(block.times_s[-1]))

    def take_stamps(self) -> Block | None:
        stamps, self._stamps = np.array(self._stamps), []
        return Block(stamps[None, :, 0], stamps[:, 1]) if len(stamps) else None

    def take_begun(self) -> list[tuple[float, SoundBegun]]:
        begun, self._begun = self._begun, []
        return begun

    def sync(self) -> None:
        if self._file is not None:
            self._file.flush()

    def close(self) -> None:
        self._stamp_last()
        if self._file is not None:
            self._file.close()
            self._file = None

    def _stamp_last(self) -> None:
        if self._last is not None and self._last[1] != self._stamped_s:
            self._stamps.append(self._last)

    def _next_file(self, time_s: float) -> soundfile.SoundFile:
        if self._file is not None:
            self._file.close()
        part = f"_part-{len(self.paths) + 1}" if self.paths else ""
        path = self._stem.with_name(f"{self._stem.name}{part}.wav")
        file = soundfile.SoundFile(path, "x", round(self._sfreq), 1, "FLOAT", format="WAV")
        file.comment = f"dyadlink format_version {FORMAT_VERSION}"
        self.paths.append(path)
        self._room = MAX_FRAMES
        begun = SoundBegun(path.name, self.clock.name, self.frames, self._sfreq)
        self._begun.append((time_s, begun))
        return file
