"""Writes markers to a recording, and reads them back.

A marker is one sample in each of two XDF streams, both timestamped in session time. `markers` has
its bare text, which any XDF reader shows. `marker origins` has where it came from, as JSON.

`Recorder.add_marker` calls `encode_marker` and queues the result. Within half a second the
recorder's thread calls `write_markers`, and then syncs the file to the disk.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from dyadlink.recording.streams import Stream, TextSample
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.signals import SessionMarker

MARKERS = Stream("markers", "Markers")
ORIGINS = Stream("marker origins", "MarkerOrigins")


class _Origin(msgspec.Struct):
    """One sample of `marker origins`. Two readings of one LSL marker have one `fingerprint`."""

    site: str
    source: str
    fingerprint: str = ""


class EncodedMarker(NamedTuple):
    """A marker that is ready to be written. `origin` is JSON."""

    time_s: float
    text: str
    origin: str


def encode_marker(marker: SessionMarker) -> EncodedMarker:
    origin = _Origin(marker.site, marker.source, marker.fingerprint)
    return EncodedMarker(marker.time_s, marker.text, msgspec.json.encode(origin).decode())


def write_markers(xdf: XdfWriter, markers: Sequence[EncodedMarker]) -> None:
    """Adds markers to the XDF file. They are on the disk after its next `sync`."""
    xdf.write_texts(MARKERS, [(marker.time_s, marker.text) for marker in markers])
    xdf.write_texts(ORIGINS, [(marker.time_s, marker.origin) for marker in markers])


def decode_markers(texts: list[TextSample], origins: list[TextSample]) -> list[SessionMarker]:
    """Pairs the samples of the two streams. A marker whose origin is lost has an empty one.

    They are paired by time and then by order, because a crash or damage can take a sample of one
    stream and leave that of the other.
    """
    origins_by_time: dict[float, list[str]] = {}
    for time_s, encoded in reversed(origins):  # so that `pop` returns the earliest
        origins_by_time.setdefault(time_s, []).append(encoded)

    markers = []
    for time_s, text in texts:
        if unpaired := origins_by_time.get(time_s):
            origin = msgspec.json.decode(unpaired.pop(), type=_Origin)
        else:
            origin = _Origin(site="", source="")
        markers.append(SessionMarker(time_s, text, origin.site, origin.source, origin.fingerprint))
    return markers
