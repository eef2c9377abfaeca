"""Reads a closed recording back from the disk, and compares it with what was written."""

import contextlib
import zlib
from collections.abc import Iterable
from pathlib import Path

import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.recording.audio.reader import FRAMES_AT_ONCE
from dyadlink.recording.audio.writer import SoundWriter
from dyadlink.recording.disk.timeout import Progress
from dyadlink.recording.xdf.index import read_index


def differences(
    path: Path, counts: dict[str, int], sounds: Iterable[SoundWriter], progress: Progress
) -> list[str]:
    """`counts` has the samples of each stream, by its type and name."""
    try:
        index = read_index(path, progress)
    except DyadlinkError:
        index = None
    if index is None:
        return ["it cannot be read"]
    read = {f"{s.type} {s.name}": index.chunks[n].intact for n, s in index.streams.items()}
    found = [
        f"{name} has {read.get(name, 0)} of {count} samples"
        for name, count in counts.items()
        if read.get(name) != count
    ]
    for sound in sounds:
        frames, crc = _read_sound(sound.paths, progress)
        if frames != sound.frames_saved:
            found.append(f"{sound.clock.name} has {frames} of {sound.frames_saved} frames")
        elif crc != sound.crc_saved:
            found.append(f"{sound.clock.name} has other values")
    if index.lost_bytes or not index.ends_intact:
        found.append("parts of it are not as they were written")
    return found


def _read_sound(paths: list[Path], progress: Progress) -> tuple[int, int]:
    """How many frames, and their CRC."""
    frames = 0
    crc = 0
    for path in paths:
        with contextlib.suppress(soundfile.SoundFileError):
            for block in soundfile.blocks(path, FRAMES_AT_ONCE, dtype="float32"):
                frames = frames + len(block)
                crc = zlib.crc32(block.astype("<f4").tobytes(), crc)
                progress()
    return frames, crc
