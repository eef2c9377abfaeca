"""Places an XDF file's markers on one of its streams, and words what its clocks leave in doubt."""

import math
from pathlib import Path
from typing import NamedTuple

from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.files.xdf_clocks import UNIT_NAMES, ClockKind
from dyadlink.hardware.files.xdf_reader import LoadedStream
from dyadlink.hardware.lsl.marker_streams import declares_markers
from dyadlink.text import counted, quote


class FileMarkers(NamedTuple):
    """A file's markers, sentences on those that are lost or in doubt, and phrases on guesses."""

    markers: list[DeviceMarker]
    remarks: list[str]
    guesses: list[str]


def file_markers(
    streams: list[LoadedStream], chosen: LoadedStream, data_s: tuple[float, float], path: Path
) -> FileMarkers:
    """Returns the markers that share a clock with `chosen`, in samples since its data's start.

    `data_s` is that start, and the data's end.
    """
    start_s, end_s = data_s
    found = FileMarkers([], [], [])
    for one in streams:
        if not one.markers:
            continue
        all_markers = f"{counted(len(one.markers), 'marker')} of {quote(one.stream.name)}"
        if cause := other_clock_cause(one, chosen):
            found.remarks.append(
                f"In {path.name}, {cause}. Nothing in the file relates the two clocks, so the "
                f"{all_markers} cannot be placed and will be left out."
            )
            continue
        n_outside = sum(not start_s <= time_s <= end_s for time_s, _ in one.markers)
        if n_outside:
            found.remarks.append(
                f"Outside the data of {path.name}, and so left out: {n_outside:,} of the "
                f"{all_markers}."
            )
        if garbled := [text for _, text in one.markers if "\N{REPLACEMENT CHARACTER}" in text]:
            found.remarks.append(
                f"In {path.name}, the text of {len(garbled):,} of the {all_markers} is not UTF-8, "
                f"so letters are lost, as in {quote(garbled[0])}. Markers that differ only in "
                "those cannot be told apart."
            )
        found.remarks.extend(clock_remarks(one, chosen, path))
        found.guesses.extend(clock_guesses(one))
        if not declares_markers(one.stream):
            found.guesses.append(f"that stream {quote(one.stream.name)} holds markers")
        for time_s, text in one.markers:
            if math.isfinite(time_s):
                found.markers.append(DeviceMarker((time_s - start_s) * chosen.stream.sfreq, text))
    return found


def other_clock_cause(one: LoadedStream, other: LoadedStream) -> str | None:
    """Returns a clause that says how the two streams' clocks differ, unless they may be one."""
    if one.clock is None or other.clock is None or one.clock == other.clock:
        return None
    name = quote(one.stream.name)
    other_name = quote(other.stream.name)
    if one.clock.kind is other.clock.kind is ClockKind.UNIX:
        return f"{name} and {other_name} are timestamped in Unix time by computers that disagree"
    return (
        f"{name} is timestamped in {one.clock.kind.value} and {other_name} in "
        f"{other.clock.kind.value}"
    )


def clock_remarks(one: LoadedStream, other: LoadedStream, path: Path) -> list[str]:
    """Returns a sentence if it is a guess that two streams, which are aligned, share a clock."""
    if one.clock is None or one.clock != other.clock or one.clock.kind is ClockKind.LSL:
        return []
    both = f"In {path.name}, {quote(one.stream.name)} and {quote(other.stream.name)}"
    if one.clock.kind is ClockKind.OWN:
        return [
            f"{both} are timestamped in another clock than LSL's. It is a guess that this is one "
            "clock: if they come from two programs, they may be seconds out of alignment."
        ]
    if one.stream.host == other.stream.host:
        return []
    return [
        f"{both} are timestamped in Unix time, on two computers. It is a guess that those clocks "
        "agreed: the streams are out of alignment by their difference, which can be seconds."
    ]


def clock_guesses(one: LoadedStream) -> list[str]:
    """Returns a phrase on a stream's timestamps, unless they are plain seconds of LSL's clock."""
    if one.clock is None or (one.clock.kind is ClockKind.LSL and one.unit_s == 1):
        return []
    unit = UNIT_NAMES[one.unit_s]
    return [f"the timestamps of {quote(one.stream.name)}, {unit} of {one.clock.kind.value}"]
