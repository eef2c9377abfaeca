"""Reads another program's XDF file with pyxdf, keeping the samples out of memory."""

import contextlib
import gzip
import io
import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyxdf

from dyadlink.errors import DyadlinkError, brief_cause
from dyadlink.hardware.files.xdf_clocks import RecordedTimes, StreamClock, StreamTimes, find_clocks
from dyadlink.hardware.lsl.marker_streams import MarkerDecoder, StreamMarker, carries_markers
from dyadlink.hardware.lsl.resolve import LslStream
from dyadlink.signals import MAX_CHANNELS, MAX_SFREQ, Floats
from dyadlink.xdf_framing import BOUNDARY, MAGIC, walk_chunks

# LabRecorder writes a boundary every 10 s, so there is one in this much of any file.
TAIL_BYTES = 64_000_000
# To pyxdf an empty selection means every stream, so it is given a number that none can have.
NO_STREAM = -1


class LaterPart(NamedTuple):
    """The stream `number`, which continues another from that one's `first_sample` on."""

    number: int
    first_sample: int


@dataclass(frozen=True)
class LoadedStream:
    """One stream of an XDF file, without its samples."""

    number: int
    stream: LslStream
    xml: str = ""
    # (samples,): the source's own timestamps, in seconds of `clock`. Damaged ones are NaN. Audio is
    # not read, and has None.
    timestamps_s: Floats | None = None
    markers: tuple[StreamMarker, ...] = ()
    # When the recorder last measured the source's clock offset, if it ever did.
    clock_measured_s: float | None = None
    # Which clock the timestamps count in, or None if the file has no probes of this stream.
    clock: StreamClock | None = None
    # The unit in which they were recorded.
    unit_s: float = 1.0
    channel_format: str = ""
    # The streams that were joined to it, as its device reconnected.
    later_parts: tuple[LaterPart, ...] = ()

    @property
    def has_samples(self) -> bool:
        """Whether it is a sampled signal, with any sample whose time is known."""
        if not self.stream.is_regular or self.timestamps_s is None:
            return False
        return bool(np.isfinite(self.timestamps_s).any())

    @property
    def time_range_s(self) -> tuple[float, float]:
        """The first and the latest timestamp of a stream that `has_samples`."""
        assert self.timestamps_s is not None
        timestamps_s = self.timestamps_s[np.isfinite(self.timestamps_s)]
        return float(timestamps_s[0]), float(timestamps_s.max())


def read_xdf(
    path: Path, on_samples: Callable[[LoadedStream, Floats], None] = lambda *_: None
) -> tuple[list[LoadedStream], bool]:
    """Returns the streams, and whether any part of the file was damaged.

    `on_samples` is called for each chunk of a regular stream, with the stream's header and the
    values as (samples, channels).
    """
    if not path.is_file():
        raise DyadlinkError(f"There is no file {path}. Correct its path.")
    headers: dict[int, LoadedStream] = {}
    recorded_s: dict[int, list[Floats]] = defaultdict(list)  # before pyxdf moves them
    write_errors: list[OSError] = []

    def on_chunk(values: Any, times_s: Floats, raw: Any, number: int) -> tuple[Any, Floats, Any]:
        if number not in headers:
            headers[number] = _read_header(number, raw["info"])
        header = headers[number]
        try:
            if header.stream.is_regular:
                on_samples(header, values)
        except OSError as error:  # pyxdf would mistake it for damage
            write_errors.append(error)
        recorded_s[number].append(times_s)
        if header.stream.is_text or carries_markers(header.stream):
            return values, times_s, raw
        return np.zeros((len(times_s), 0)), times_s, raw

    try:
        with _open(path) as (file, _):
            if file.read(len(MAGIC)) != MAGIC:
                raise ValueError("it does not begin as one")
        audio, selection = _set_audio_aside(path)
        with _logged_errors() as damage, _open(path) as (file, is_truncated):
            loaded, _ = pyxdf.load_xdf(
                file, selection, on_chunk=on_chunk, dejitter_timestamps=False
            )
        streams = [*_read_streams(loaded, recorded_s), *audio]
    except Exception as error:  # pyxdf has no error of its own
        cause = brief_cause(error)
        raise DyadlinkError(
            f"{path} is damaged or is not an XDF file ({cause}). Copy it again from the computer "
            "that recorded it."
        ) from None
    if write_errors:
        raise cannot_unpack(path, write_errors[0])
    streams.sort(key=lambda one: one.number)
    return streams, is_truncated or bool(damage)


def cannot_unpack(path: Path, error: OSError) -> DyadlinkError:
    return DyadlinkError(
        f"{path} cannot be unpacked ({error.strerror}). Make room for it in the folder for "
        "temporary files."
    )


def _set_audio_aside(path: Path) -> tuple[list[LoadedStream], list[int] | None]:
    """Returns the headers of the audio streams, and the numbers of the others (None for all).

    pyxdf reads sample by sample, and would spend minutes on audio.
    """
    try:
        with _open(path) as (file, _):
            infos = pyxdf.resolve_streams(file)
    except Exception:  # this gives up at damage that loading steps over
        return [], None
    audio = []
    others = []
    for info in infos:
        as_loaded = {key: [str(value or "")] for key, value in info.items()}
        header = _read_header(info["stream_id"], as_loaded)
        if _is_audio(header.stream):
            audio.append(header)
        else:
            others.append(header.number)
    return audio, others or [NO_STREAM]


def _is_audio(stream: LslStream) -> bool:
    """Whether it is audio, or anything else that exceeds the limits of an amplifier."""
    if carries_markers(stream) and stream.n_channels <= MAX_CHANNELS:
        return False
    exceeds_limits = stream.sfreq > MAX_SFREQ or stream.n_channels > MAX_CHANNELS
    return exceeds_limits or stream.type.lower() == "audio"


def _read_header(number: int, info: dict[str, Any]) -> LoadedStream:
    """Takes a stream's header as pyxdf holds it, with every value in a list."""

    def text(key: str) -> str:
        value = (info.get(key) or [""])[0]
        return value if isinstance(value, str) else ""

    stream = LslStream(
        name=text("name"),
        type=text("type"),
        source_id=text("source_id"),
        host=text("hostname"),
        uid=text("uid"),
        n_channels=int(text("channel_count")),
        sfreq=float(text("nominal_srate") or 0),
        is_text=text("channel_format") == "string",
        is_integer=text("channel_format").startswith("int"),
    )
    description = {key: info[key] for key in ("channel_format", "desc") if key in info}
    xml = ElementTree.tostring(_to_element("info", description), encoding="unicode")
    return LoadedStream(number, stream, xml, channel_format=text("channel_format"))


def _to_element(tag: str, content: Any) -> ElementTree.Element:
    """Turns pyxdf's nested lists back into XML."""
    element = ElementTree.Element(tag)
    if not isinstance(content, dict):
        element.text = content
        return element
    for key, children in content.items():
        element.extend([_to_element(key, child) for child in children])
    return element


def _read_streams(
    loaded: list[dict[str, Any]], recorded_s: dict[int, list[Floats]]
) -> list[LoadedStream]:
    """Takes pyxdf's streams, and by each one's number its chunks' timestamps as recorded."""
    headers = [_read_header(one["info"]["stream_id"], one["info"]) for one in loaded]
    recorded = []
    for header, one in zip(headers, loaded, strict=True):
        stream = header.stream
        as_recorded_s = np.concatenate([np.zeros(0), *recorded_s.pop(header.number, [])])
        recorded.append(
            RecordedTimes(
                host=stream.host,
                sfreq=stream.sfreq if stream.is_regular and not carries_markers(stream) else 0,
                timestamps=as_recorded_s[: len(one["time_stamps"])],  # pyxdf may trim the end
                synchronised_s=one["time_stamps"],
                probes_s=np.array(one["clock_times"]),
                offsets_s=np.array(one["clock_values"]),
            )
        )
    return [
        _with_samples(header, times, one["time_series"])
        for header, times, one in zip(headers, find_clocks(recorded), loaded, strict=True)
    ]


def _with_samples(header: LoadedStream, times: StreamTimes, values: Any) -> LoadedStream:
    """`values` has a row for each sample, which is read only for a stream of markers."""
    markers = []
    if carries_markers(header.stream):
        decoder = MarkerDecoder(header.stream.sfreq)
        for time_s, sample in zip(times.timestamps_s.tolist(), values, strict=True):
            markers += decoder.add(time_s, sample)
        markers += decoder.finish()
    return replace(
        header,
        timestamps_s=times.timestamps_s,
        markers=tuple(markers),
        clock_measured_s=times.measured_s,
        clock=times.clock,
        unit_s=times.unit_s,
    )


@contextlib.contextmanager
def _logged_errors() -> Iterator[list[logging.LogRecord]]:
    """Silences pyxdf and collects its errors: it only logs the damage that it steps over."""
    errors: list[logging.LogRecord] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(collect)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield errors
    finally:
        logger.removeFilter(collect)


@contextlib.contextmanager
def _open(path: Path) -> Iterator[tuple[io.BufferedIOBase, bool]]:
    """Yields the file, and whether its end is hidden.

    On the half chunk that a crash leaves, pyxdf fails or makes up a sample.
    """
    if not path.name.lower().endswith(".xdf"):
        with gzip.open(path) as unpacked:
            yield unpacked, False
        return
    file_size = path.stat().st_size
    usable_size = _usable_size(path, file_size)
    with _TruncatedFile(path, usable_size) as file:
        yield io.BufferedReader(file), usable_size < file_size


def _usable_size(path: Path, file_size: int) -> int:
    """Returns the file's size, less any tail in which pyxdf can find no further chunk."""
    intact_size = len(MAGIC)
    with path.open("rb", buffering=0) as file:
        with contextlib.suppress(ValueError):
            for chunk in walk_chunks(file):
                intact_size = chunk.stop
        if not 0 < file_size - intact_size < TAIL_BYTES:
            return file_size
        file.seek(intact_size)
        # After damage, pyxdf resumes at the next boundary.
        return file_size if BOUNDARY in file.read() else intact_size


class _TruncatedFile(io.FileIO):
    """A file that appears to end after `size` bytes."""

    def __init__(self, path: Path, size: int) -> None:
        super().__init__(path)
        self._size = size

    def readinto(self, buffer: Any, /) -> int:
        remaining = max(0, self._size - self.tell())
        return super().readinto(memoryview(buffer)[:remaining]) or 0
