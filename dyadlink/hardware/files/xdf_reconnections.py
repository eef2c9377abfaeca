"""Joins the streams that one device has left in an XDF file by reconnecting.

A recorder adds a stream each time that an outlet is made anew, and each would pass for a person.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from dyadlink.hardware.files.xdf_reader import LaterPart, LoadedStream
from dyadlink.hardware.lsl.description import read_channels
from dyadlink.text import join_names


def join_reconnected(
    streams: list[LoadedStream], wanted: str | int | None = None
) -> list[LoadedStream]:
    """Returns the streams, with those of one device as one that has the number of the earliest.

    Nothing is joined if `wanted` is the number of a later part, which is then played alone.
    """
    by_device = defaultdict(list)
    for one in streams:
        if one.has_samples:
            by_device[_device_of(one)].append(one)
    joined = []
    for parts in by_device.values():
        parts.sort(key=lambda one: one.time_range_s)
        steps = pairwise(one.time_range_s for one in parts)
        if len(parts) > 1 and all(before[1] < after[0] for before, after in steps):
            joined.append(_joined(parts))
    later = {part.number for one in joined for part in one.later_parts}
    if wanted in later:
        return streams
    by_number = {one.number: one for one in joined}
    return [by_number.get(one.number, one) for one in streams if one.number not in later]


def reconnection_guesses(one: LoadedStream) -> list[str]:
    """Returns a phrase on a stream that was joined."""
    if not one.later_parts:
        return []
    numbers = [one.number, *(part.number for part in one.later_parts)]
    return [f"that streams {join_names(map(str, numbers))} are one device that reconnected"]


def _device_of(one: LoadedStream) -> tuple[object, ...]:
    """Returns what stays the same when a device reconnects. Its uid does not."""
    stream = one.stream
    channels, scales, _ = read_channels(one.xml, stream.n_channels, stream.type)
    identity = (stream.name, stream.type, stream.source_id, stream.host)
    return (*identity, stream.sfreq, one.channel_format, channels, tuple(scales), one.clock)


def _joined(parts: list[LoadedStream]) -> LoadedStream:
    timestamps_s = [one.timestamps_s for one in parts if one.timestamps_s is not None]
    firsts = accumulate(map(len, timestamps_s[:-1]))
    later_numbers = (one.number for one in parts[1:])
    return replace(
        parts[0],
        timestamps_s=np.concatenate(timestamps_s),
        markers=tuple(marker for one in parts for marker in one.markers),
        clock_measured_s=parts[-1].clock_measured_s,
        later_parts=tuple(map(LaterPart, later_numbers, firsts)),
    )
