"""Reads dyadlink's own recordings a chunk at a time, also those that a crash cut short."""

import contextlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import msgspec
import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.recording import xdf
from dyadlink.recording.streams import FORMAT_VERSION, Ended, Started, Stream
from dyadlink.signals import GRID_SFREQ, Block, GridBlock

_DAMAGE = (ValueError, LookupError, OverflowError, SyntaxError, struct.error, msgspec.DecodeError)


class _Kind(msgspec.Struct):
    """Read first, so that an event which is of no use here cannot make a recording unreadable."""

    event: str


@dataclass(frozen=True)
class Recording:
    """One site's run. If it was not closed, `stop_s` is where its grid ends."""

    path: Path
    started: Started
    stop_s: float
    was_closed: bool
    streams: dict[int, Stream]

    def grid(self, number: int) -> Iterator[GridBlock]:
        """The unbroken blocks of one `Grid` stream, in the order in which they were written."""
        stream = self.streams[number]
        assert stream.signal is not None
        with _opened(self.path) as file:
            for place in xdf.scan(file):
                if (place.tag, place.stream) != (xdf.Tag.SAMPLES, number):
                    continue
                block = _numbers(file, place, stream)
                indices = np.rint(block.times_s * GRID_SFREQ)
                for run in np.split(
                    np.arange(len(block)), np.flatnonzero(np.diff(indices) != 1) + 1
                ):
                    yield GridBlock(stream.signal, int(indices[run[0]]), block.data[:, run])


def find_recordings(paths: list[Path]) -> list[Recording]:
    """The runs in these folders and files, which must all be of one session."""
    recordings: dict[Path, Recording] = {}
    for path in paths:
        if not path.exists():
            raise DyadlinkError(f"There is no {path}. Give the folder that was --output.")
        files = sorted(path.rglob("*.[xX][dD][fF]")) if path.is_dir() else [path]
        found = [recording for file in files if (recording := _read(file, path.is_file()))]
        if not found:
            raise DyadlinkError(
                f"{path} holds no dyadlink recording of a session that started. Give the folder "
                "that was --output."
            )
        recordings |= {recording.path.resolve(): recording for recording in found}
    sessions: dict[str, list[str]] = {}
    for recording in recordings.values():
        sessions.setdefault(recording.started.session_id, []).append(str(recording.path))
    if len(sessions) > 1:
        listed = "; ".join(" with ".join(files) for files in sessions.values())
        raise DyadlinkError(
            f"These are {len(sessions)} different sessions: {listed}. Give the .xdf files of one."
        )
    return list(recordings.values())


def _read(path: Path, is_required: bool) -> Recording | None:
    streams: dict[int, Stream] = {}
    last_chunks: dict[int, xdf.Chunk] = {}
    started, stop_s = None, None
    with _opened(path) as file:
        if not _is_ours(file, path):
            if is_required:
                raise DyadlinkError(
                    f"{path} is neither a session file nor a dyadlink recording. To analyse other "
                    'files, name them in a session file with driver = "file".'
                )
            return None
        for place in xdf.scan(file):
            if place.tag == xdf.Tag.STREAM_HEADER:
                header = ElementTree.fromstring(xdf.content(file, place))
                described = header.findtext("desc/dyadlink", "")
                streams[place.stream] = msgspec.json.decode(described, type=Stream)
            elif place.tag == xdf.Tag.SAMPLES and streams[place.stream].type == "Events":
                for _, text in xdf.read_texts(xdf.content(file, place)):
                    match msgspec.json.decode(text, type=_Kind).event:
                        case "started":
                            started = msgspec.json.decode(text, type=Started)
                            started.settings()
                        case "ended":
                            stop_s = msgspec.json.decode(text, type=Ended).stop_s
            elif place.tag == xdf.Tag.SAMPLES and streams[place.stream].type == "Grid":
                last_chunks[place.stream] = place
        if started is None:
            return None
        ends_s = [
            _numbers(file, place, streams[number]).times_s[-1] + 1 / GRID_SFREQ
            for number, place in last_chunks.items()
        ]
    end_s = max(ends_s, default=started.joined_s) if stop_s is None else stop_s
    return Recording(path, started, end_s, stop_s is not None, streams)


def _numbers(file: BinaryIO, place: xdf.Chunk, stream: Stream) -> Block:
    n_channels = len(stream.layout.channels) if stream.layout else 0
    return xdf.read_numbers(xdf.content(file, place), n_channels, stream.channel_format)


def _is_ours(file: BinaryIO, path: Path) -> bool:
    first = next(xdf.scan(file), None) if file.read(len(xdf.MAGIC)) == xdf.MAGIC else None
    if first is None or first.tag != xdf.Tag.FILE_HEADER:
        return False
    written = ElementTree.fromstring(xdf.content(file, first)).findtext("dyadlink/format_version")
    if written and int(written) > FORMAT_VERSION:
        raise DyadlinkError(
            f"{path} is in format {written}, and this dyadlink reads up to {FORMAT_VERSION}. "
            "Upgrade dyadlink."
        )
    return bool(written)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise DyadlinkError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:100]
        raise DyadlinkError(
            f"{path} is damaged ({cause}). Copy it again from the computer that recorded it."
        ) from None
