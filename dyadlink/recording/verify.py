"""Reads a closed recording back from the disk, and compares it with what was written."""

import contextlib
import zlib
from collections.abc import Iterable
from pathlib import Path

import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.file_names import native_path
from dyadlink.recording.audio.reader import FRAMES_AT_ONCE
from dyadlink.recording.audio.writer import SoundWriter
from dyadlink.recording.disk.timeout import Progress
from dyadlink.recording.xdf.index import read_index


def differences(
    paths: list[Path], counts: dict[str, int], tracks: Iterable[SoundWriter], progress: Progress
) -> list[str]:
    """Returns a phrase for each difference. `paths` and `counts` are the `XdfWriter`'s."""
    try:
        index = read_index(paths[0], progress, paths[1:])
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
        n_frames, crc = _count_frames_and_crc(track, progress)
        if n_frames != track.frames_saved:
            found.append(f"{track.clock.name} has {n_frames} of {track.frames_saved} frames")
        elif crc != track.crc_saved:
            found.append(f"{track.clock.name} has other values")
    if index.lost_bytes or not index.ends_intact:
        found.append("parts of it are not as they were written")
    return found


def _count_frames_and_crc(track: SoundWriter, progress: Progress) -> tuple[int, int]:
    n_frames = 0
    crc = 0
    # A write that was left behind may have added frames to a file, which no reader takes.
    for path, n_written in zip(track.paths, track.frames_by_file, strict=True):
        with contextlib.suppress(soundfile.SoundFileError):  # the count then shows it
            name = native_path(path)
            for block in soundfile.blocks(name, FRAMES_AT_ONCE, frames=n_written, dtype="float32"):
                n_frames += len(block)
                crc = zlib.crc32(block.astype("<f4").tobytes(), crc)
                progress()
    return n_frames, crc
