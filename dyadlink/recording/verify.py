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
    path: Path, counts: dict[str, int], tracks: Iterable[SoundWriter], progress: Progress
) -> list[str]:
    """Returns a phrase for each difference. `counts` is from `XdfWriter.counts`."""
    try:
        index = read_index(path, progress)
    except DyadlinkError:
        index = None
    if index is None:
        return ["it cannot be read"]

    counts_read = {
        f"{stream.type} {stream.name}": index.chunks[number].n_intact_samples
        for number, stream in index.streams.items()
    }
    found = [
        f"{name} has {counts_read.get(name, 0)} of {count} samples"
        for name, count in counts.items()
        if counts_read.get(name) != count
    ]
    for track in tracks:
        n_frames, crc = _count_frames_and_crc(track.paths, progress)
        if n_frames != track.frames_saved:
            found.append(f"{track.clock.name} has {n_frames} of {track.frames_saved} frames")
        elif crc != track.crc_saved:
            found.append(f"{track.clock.name} has other values")
    if index.lost_bytes or not index.ends_intact:
        found.append("parts of it are not as they were written")
    return found


def _count_frames_and_crc(paths: list[Path], progress: Progress) -> tuple[int, int]:
    n_frames = 0
    crc = 0
    for path in paths:
        with contextlib.suppress(soundfile.SoundFileError):  # the count then shows it
            for block in soundfile.blocks(path, FRAMES_AT_ONCE, dtype="float32"):
                n_frames += len(block)
                crc = zlib.crc32(block.astype("<f4").tobytes(), crc)
                progress()
    return n_frames, crc
