"""Reads BrainVision recordings, also as an editor saved their header or as people renamed them.

MNE reads the samples, from a tidied copy of the header. The markers are read here, since MNE drops
the dates of segments and reads the marker file in this computer's code page.
"""

import re
import tempfile
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import mne
import numpy as np

from dyadlink.config.sheets import parse_number
from dyadlink.config.text_files import read_text
from dyadlink.config.units import read_unit
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.companions import Companion, choose_companion, named_file, sibling
from dyadlink.hardware.files.multiplexed import apparent_channel_count
from dyadlink.hardware.files.timeline import Cut, cuts_between
from dyadlink.text import counted, list_names, lookup, quote

HEADER_SUFFIXES = (".vhdr", ".ahdr")
DATA_SUFFIXES = (".eeg", ".dat", ".seg")
MARKER_SUFFIXES = (".vmrk", ".amrk")
# Recorder writes this when it is not set to UTF-8.
CODE_PAGE = "cp1252"
MAX_MB = 200
# As MNE wants them spelt.
SECTIONS = ("Common Infos", "Binary Infos", "ASCII Infos", "Channel Infos", "Coordinates")
KEYS_OF_CAPITALS = ("dataformat", "dataorientation", "binaryformat", "datatype")
UNITS = {1.0: "V", 1e-3: "mV", 1e-6: "uV", 1e-9: "nV"}
DTYPES = {"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4"}
# MNE passes over these keys, and would misread the samples unless they have these values.
ASSUMED = {"DataType": "TIMEDOMAIN", "DataOffset": "0", "SegmentHeaderSize": "0"}
COMMENT = re.compile(r"^\s*\[comment\]", re.IGNORECASE | re.MULTILINE)
MARKER_LINE = re.compile(r"^\s*mk\d+\s*=(.*)", re.IGNORECASE | re.MULTILINE)
# No unit is a number, so these two fields of a channel are one.
RESOLUTION_WITH_COMMA = re.compile(r"\s*-?\d+,\d+([eE][+-]?\d+)?\s*")
NEW_SEGMENT = "New Segment"
# What Recorder writes where a wireless amplifier's samples did not arrive.
LOST_SAMPLES = re.compile(r"LostSamples: *(\d+)")


class BrainVisionMarker(NamedTuple):
    """One line of a marker file. `sample` counts from 0, and `size` is in samples."""

    kind: str
    description: str
    sample: float
    size: float
    date: datetime | None


class BrainVisionHeader:
    """A header's settings, and the data and marker files that go with it.

    `repeated_names` are those of several channels, which get a number each.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        settings, *comments = COMMENT.split(read_text(path, MAX_MB, CODE_PAGE))
        # MNE would decode the copy in a code page that the comment names.
        self.comment = "\n".join(comments).replace("Codepage=", "")
        self._sections = _read_sections(settings)
        self.repeated_names = _number_repeated_names(self._sections["Channel Infos"])
        if not self.get("DataFile"):
            raise DyadlinkError(
                f"{path} is no BrainVision header: it names no DataFile. Give the header that "
                "was recorded with the data."
            )
        self.data = choose_companion(path, self.get("DataFile"), DATA_SUFFIXES)
        self.markers = self._choose_markers()

    def get(self, key: str) -> str:
        """Returns a setting, or "" if there is none. "$b" stands for the header's own name."""
        settings = self._sections["Common Infos"] | self._sections["Binary Infos"]
        return settings.get(key.lower(), "").replace("$b", self.path.stem)

    def data_file(self) -> Path:
        if not self.data.path:
            raise DyadlinkError(
                f"{self.path} has no data file: {self.get('DataFile')} is not there, nor one of "
                "the header's own name. Put the recording's files in one folder."
            )
        return self.data.path

    def tidied(self) -> str:
        """Returns the header's text as MNE needs it, up to where its comment begins."""
        lines = ["Brain Vision Data Exchange Header File Version 1.0"]
        for section, settings in self._sections.items():
            if settings:
                lines.append(f"[{section}]")
                lines += [f"{key}={value}" for key, value in settings.items()]
        return "\n".join([*lines, "[Comment]"])

    def _choose_markers(self) -> Companion:
        name = self.get("MarkerFile")
        if not name:
            return Companion(sibling(self.path, *MARKER_SUFFIXES), [])
        markers = choose_companion(self.path, name, MARKER_SUFFIXES)
        # With the data under a new name, markers under the old one are another recording's.
        is_left_behind = (
            markers.path
            and self.data.path
            and markers.path.stem not in (self.path.stem, self.data.path.stem)
            and sibling(markers.path, *HEADER_SUFFIXES)
        )
        if markers.path and not is_left_behind:
            return markers
        own_name = self.path.stem + PureWindowsPath(name).suffix
        remark = (
            f"{self.path.name} has no marker file of its own, so its markers and pauses are not "
            f"known. Put {own_name} beside it."
        )
        return Companion(None, [remark])


def read_brainvision(path: Path) -> tuple[mne.io.BaseRaw, list[str]]:
    """Returns the recording of a header, not preloaded, and remarks for the user."""
    header = BrainVisionHeader(path)
    _refuse_unsupported(header)
    remarks = header.data.remarks + header.markers.remarks + _check_size(header)
    if names := header.repeated_names:
        remarks.append(
            f"{path.name} has several channels named {list_names(names)}. They are numbered in "
            f"their order, as in {quote(names[0] + '-0')}. Correct the names in ch_names."
        )
    try:
        raw = _read_samples(header, header.tidied() + header.comment)
    except Exception:
        # The comment only tells the filters, and MNE fails in many ways on one that was edited.
        raw = _read_samples(header, header.tidied())
    if header.markers.path:
        markers, n_unreadable = _read_markers(header.markers.path)
        _annotate(raw, markers)
        if n_unreadable:
            remarks.append(
                f"{header.markers.path.name} has {counted(n_unreadable, 'marker')} with no "
                "position that is a number, which cannot be used. The file may have been edited "
                "or cut short."
            )
    return raw, remarks


def header_of(part: Path) -> Path | None:
    """Returns the header of a data or marker file: its namesake, or the only one that names it."""
    if own := sibling(part, *HEADER_SUFFIXES):
        return own
    headers = [path for path in part.parent.iterdir() if path.suffix.lower() in HEADER_SUFFIXES]
    naming = [path for path in headers if _names(path, part)]
    return naming[0] if len(naming) == 1 else None


def segment_cuts(header_path: Path) -> list[Cut]:
    """Returns a cut for each New Segment, with the length that the dates give."""
    header = BrainVisionHeader(header_path)
    if not header.markers.path:
        return []
    period_s = float(header.get("SamplingInterval")) / 1e6
    markers, _ = _read_markers(header.markers.path)
    segments = sorted((one for one in markers if one.kind == NEW_SEGMENT), key=lambda m: m.sample)
    dated = [(one.sample * period_s, one.date) for one in segments if one.date]
    starts = [(at_s, (date - dated[0][1]).total_seconds()) for at_s, date in dated]
    cuts = {cut.at_s: cut for cut in cuts_between(starts, NEW_SEGMENT)}
    # The amplifier's own count is exact, as the computer's clock is not.
    for marker in markers:
        if lost := LOST_SAMPLES.fullmatch(marker.description):
            at_s = marker.sample * period_s
            length_s = int(lost[1]) * period_s if marker.kind == NEW_SEGMENT else None
            cuts[at_s] = Cut(at_s, length_s, "LostSamples")
    return list(cuts.values())


def _read_samples(header: BrainVisionHeader, text: str) -> mne.io.BaseRaw:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "header" + header.path.suffix.lower())
        copy.write_text(text, encoding="utf-8")
        overrides = {"data_fname": header.data_file().absolute(), "marker_fname": False}
        raw = mne.io.read_raw_brainvision(copy, overrides=overrides, verbose="warning")
    raw._init_kwargs["vhdr_fname"] = header.path.absolute()  # where MNE keeps the header's path
    return raw


def _names(header_path: Path, part: Path) -> bool:
    try:
        header = BrainVisionHeader(header_path)
    except DyadlinkError:
        return False
    return part in (named_file(header_path, header.get(key)) for key in ("DataFile", "MarkerFile"))


def _read_sections(text: str) -> dict[str, dict[str, str]]:
    """Returns the settings of each of `SECTIONS`, with the keys in lower case."""
    sections: dict[str, dict[str, str]] = {name: {} for name in SECTIONS}
    section = None
    for line in map(str.strip, text.split("\n")):
        if line.startswith("["):
            section = lookup(line.strip("[]"), SECTIONS)
        elif section and "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            key = key.strip().lower()
            sections[section][key] = _tidy_value(section, key, value.strip())
    return sections


def _number_repeated_names(channels: dict[str, str]) -> list[str]:
    """Renames in place as MNE does in other formats, and returns the names that were repeated."""
    names = {key: value.partition(",")[0] for key, value in channels.items()}
    repeated = [name for name, count in Counter(names.values()).items() if name and count > 1]
    for name in repeated:
        keys = [key for key in names if names[key] == name]
        for number, key in enumerate(keys):
            channels[key] = f"{name}-{number}{channels[key].removeprefix(name)}"
    return repeated


def _tidy_value(section: str, key: str, value: str) -> str:
    if key in KEYS_OF_CAPITALS:
        return value.upper()
    if key == "samplinginterval":
        return value.replace(",", ".")
    fields = value.split(",")
    if section == "Channel Infos" and RESOLUTION_WITH_COMMA.fullmatch(",".join(fields[2:4])):
        fields[2:4] = [".".join(fields[2:4])]
    if section == "Channel Infos" and len(fields) > 3:
        unit = read_unit(fields[3])
        if unit and unit.si == "volts":
            fields[3] = UNITS.get(unit.scale, fields[3])
    return ",".join(fields)


def _refuse_unsupported(header: BrainVisionHeader) -> None:
    assumed = dict(ASSUMED)
    if header.get("BinaryFormat").startswith("INT"):  # floats are always little-endian
        assumed["UseBigEndianOrder"] = "NO"
    for key, value in assumed.items():
        if header.get(key).upper() not in ("", value):
            raise DyadlinkError(
                f"{header.path} has {key}={header.get(key)}, which cannot be read. Export it as "
                "plain binary data in the time domain."
            )


def _check_size(header: BrainVisionHeader) -> list[str]:
    """Returns a remark if the data file is not as wide or as long as its header says."""
    data = header.data_file()
    dtype = DTYPES.get(header.get("BinaryFormat"))
    if header.get("DataFormat") != "BINARY" or not dtype:
        return []
    # An .ahdr recording has one more channel than it lists.
    n_channels = int(header.get("NumberOfChannels")) + (header.path.suffix.lower() == ".ahdr")
    if header.get("DataOrientation") == "MULTIPLEXED":
        n_more = apparent_channel_count(data, dtype, n_channels) - n_channels
        if n_more:
            return [
                f"{data.name} seems to hold {counted(abs(n_more), 'channel')} "
                f"{'more' if n_more > 0 else 'fewer'} than {header.path.name} says. If so, every "
                "channel is read as a mixture of all: restore the header that was recorded."
            ]
    n_samples, rest = divmod(data.stat().st_size, np.dtype(dtype).itemsize * n_channels)
    n_stated = int(header.get("DataPoints") or 0)
    if n_stated and n_stated != n_samples:
        cause = f"holds {counted(n_samples, 'sample')}, but {header.path.name} says {n_stated:,}"
    elif rest:
        cause = f"ends within a sample of the {n_channels} channels in {header.path.name}"
    else:
        return []
    # With one channel after another, a wrong length gives each channel another's samples.
    if header.get("DataOrientation") == "VECTORIZED" and n_stated != n_samples:
        raise DyadlinkError(f"{data} {cause}, so its channels cannot be told apart. Copy it again.")
    return [f"{data.name} {cause}. It was cut short, or is another recording's."]


def _read_markers(path: Path) -> tuple[list[BrainVisionMarker], int]:
    """Returns the markers, and how many more have no position."""
    lines = MARKER_LINE.findall(read_text(path, MAX_MB, CODE_PAGE))
    markers = []
    for line in lines:
        fields = [field.replace("\\1", ",") for field in line.split(",")]
        kind, description, position, size, _, date = [*fields, *[""] * 5][:6]
        # Scripts write positions such as 1.281e+03, and 2561.5 after resampling.
        if (number := parse_number(position.strip())) is not None:
            n_samples = max(0.0, parse_number(size.strip()) or 0.0)
            kind = lookup(kind, [NEW_SEGMENT]) or kind
            sample = number - 1
            markers.append(BrainVisionMarker(kind, description, sample, n_samples, _date(date)))
    return markers, len(lines) - len(markers)


def _date(text: str) -> datetime | None:
    """The date is in the recording computer's local time, which MNE too takes for UTC."""
    try:
        return datetime.strptime(text.strip().ljust(20, "0"), "%Y%m%d%H%M%S%f").replace(tzinfo=UTC)
    except ValueError:
        return None


def _annotate(raw: mne.io.BaseRaw, markers: list[BrainVisionMarker]) -> None:
    """Gives the recording its date and annotations, with the texts that MNE would."""
    dates = (marker.date for marker in markers if marker.kind == NEW_SEGMENT and marker.date)
    raw.set_meas_date(next(dates, None))
    if markers and markers[0].kind == NEW_SEGMENT and markers[0].sample <= 0:
        markers = markers[1:]
    sfreq = raw.info["sfreq"]
    annotations = mne.Annotations(
        [marker.sample / sfreq for marker in markers],
        [marker.size / sfreq for marker in markers],
        [f"{marker.kind}/{marker.description}" for marker in markers],
    )
    raw.set_annotations(annotations, verbose="warning")
