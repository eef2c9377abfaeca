"""Reads another program's XDF file with pyxdf, keeping the samples out of memory."""

import contextlib
import gzip
import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyxdf

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.lsl.resolve import LslStream
from dyadlink.signals import MAX_CHANNELS, MAX_SFREQ, Floats

BOUNDARY = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")
# LabRecorder writes a boundary every 10 s, so there is one in this much of any file.
TAIL_BYTES = 64_000_000
# Some programs count milliseconds from 1970. Anything beyond that is damage.
MAX_STAMP_S = 1e13


@dataclass(frozen=True)
class LoadedStream:
    """One stream. Its stamps are the source's own, moved into the recorder's clock.

    `texts` has one for each stamp of a stream of events. `clock_measured_s` is when the recorder
    last measured the source's clock, if it ever did. Sound is not read, and has None for stamps.
    """

    number: int
    stream: LslStream
    xml: str = ""
    timestamps_s: Floats | None = None
    texts: tuple[str, ...] = ()
    clock_measured_s: float | None = None


def read_xdf(
    path: Path, take: Callable[[LoadedStream, Floats], None] = lambda *_: None
) -> tuple[list[LoadedStream], bool]:
    """The streams, and whether any part of the file was damaged.

    `take` gets each chunk of a regular stream as (samples, channels), with the stream's header.
    """
    if not path.is_file():
        raise DyadlinkError(f"There is no file {path}. Correct its path.")
    headers: dict[int, LoadedStream] = {}
    failures: list[OSError] = []

    def on_chunk(values: Any, stamps: Floats, header: Any, number: int) -> tuple[Any, Floats, Any]:
        if number not in headers:
            headers[number] = _header(number, header["info"])
        if not headers[number].stream.is_regular:
            return values, stamps, header
        try:
            take(headers[number], values)
        except OSError as error:  # pyxdf would take it for damage
            failures.append(error)
        return np.zeros((len(stamps), 0)), stamps, header

    try:
        sounds, others = _sounds_apart(path)
        with _complaints() as complaints, _opened(path) as (file, is_cut):
            streams, _ = pyxdf.load_xdf(file, others, on_chunk=on_chunk, dejitter_timestamps=False)
        found = [*map(_recorded, streams), *sounds]
    except Exception as error:  # pyxdf has no error of its own
        cause = "it does not begin as one" if "Invalid XDF" in str(error) else str(error)[:100]
        raise DyadlinkError(
            f"{path} is damaged or is no XDF file ({' '.join(cause.split())}). Copy it again from "
            "the computer that recorded it."
        ) from None
    if failures:
        raise DyadlinkError(
            f"{path} cannot be unpacked ({failures[0].strerror}). Make room for it in the folder "
            "for temporary files."
        )
    return sorted(found, key=lambda one: one.number), is_cut or bool(complaints)


def _sounds_apart(path: Path) -> tuple[list[LoadedStream], list[int] | None]:
    """pyxdf reads sample by sample, and would spend minutes on sound."""
    try:
        with _opened(path) as (file, _):
            infos = pyxdf.resolve_streams(file)
    except Exception:  # this gives up at damage that loading steps over
        return [], None
    listed = [_header(i["stream_id"], {k: [str(v or "")] for k, v in i.items()}) for i in infos]
    sounds = [one for one in listed if _is_sound(one.stream)]
    # To pyxdf an empty list means all, so it is given a number that no stream can have.
    return sounds, [one.number for one in listed if one not in sounds] or [-1]


def _is_sound(stream: LslStream) -> bool:
    """Or anything else that is too much for an amplifier."""
    is_too_much = stream.sfreq > MAX_SFREQ or stream.n_channels > MAX_CHANNELS
    return is_too_much or stream.type.lower() == "audio"


def _header(number: int, info: dict[str, Any]) -> LoadedStream:
    def text(key: str) -> str:
        value = (info.get(key) or [""])[0]
        return value if isinstance(value, str) else ""

    name, kind, source_id, host, uid = map(text, ("name", "type", "source_id", "hostname", "uid"))
    count = int(text("channel_count"))
    sfreq = float(text("nominal_srate") or 0)
    is_text = text("channel_format") == "string"
    stream = LslStream(name, kind, source_id, host, uid, count, sfreq, is_text)
    tree = _element("info", {key: info[key] for key in ("channel_format", "desc") if key in info})
    return LoadedStream(number, stream, ElementTree.tostring(tree, encoding="unicode"))


def _element(tag: str, content: Any) -> ElementTree.Element:
    """Undoes pyxdf's nested lists."""
    element = ElementTree.Element(tag)
    if isinstance(content, dict):
        element.extend([_element(key, one) for key, many in content.items() for one in many])
    else:
        element.text = content
    return element


def _recorded(loaded: dict[str, Any]) -> LoadedStream:
    header = _header(loaded["info"]["stream_id"], loaded["info"])
    rows = () if header.stream.is_regular else loaded["time_series"]
    texts = tuple(" ".join(map(_text, row)) for row in rows)
    clock_measured_s = max(np.add(loaded["clock_times"], loaded["clock_values"]), default=None)
    timestamps_s = np.where(abs(loaded["time_stamps"]) < MAX_STAMP_S, loaded["time_stamps"], np.nan)
    return LoadedStream(
        header.number, header.stream, header.xml, timestamps_s, texts, clock_measured_s
    )


def _text(value: object) -> str:
    return str(value) if isinstance(value, str) else str(value).removesuffix(".0")


@contextlib.contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """pyxdf only logs the damage that it steps over."""
    errors: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(keep)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield errors
    finally:
        logger.removeFilter(keep)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[io.BufferedIOBase, bool]]:
    """Without the half chunk that a crash leaves, on which pyxdf fails or makes up a sample."""
    if not path.name.lower().endswith(".xdf"):
        with gzip.open(path) as unpacked:
            yield unpacked, False
        return
    with _Shortened(path) as file:
        yield io.BufferedReader(file), file.end < path.stat().st_size


class _Shortened(io.FileIO):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.end = self.seek(0, os.SEEK_END)
        position = 4
        while position < self.end:
            self.seek(position)
            head = self.read(9)
            following = position + 1 + head[0] + int.from_bytes(head[1 : 1 + head[0]], "little")
            if head[0] not in (1, 4, 8) or following > self.end:
                if self.end - position < TAIL_BYTES and BOUNDARY not in head + self.read():
                    self.end = position
                break
            position = following
        self.seek(0)

    def readinto(self, buffer: Any, /) -> int:
        return super().readinto(memoryview(buffer)[: max(0, self.end - self.tell())]) or 0
