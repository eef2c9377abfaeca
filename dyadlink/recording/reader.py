"""Reads dyadlink's own recordings a chunk at a time, also those that a crash cut short."""

import bisect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from dyadlink.config import Session, parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.recording.events import Ended, Event, SoundBegun, Started
from dyadlink.recording.xdf import chunks as xdf
from dyadlink.recording.xdf.index import DamagedError, XdfIndex, damaged, opened, read_index
from dyadlink.signals import GRID_SFREQ, Block, Floats, GridBlock, Layout, SessionMarker, join

AnEvent = TypeVar("AnEvent", bound=Event)

# A minute of them, and further than any session lasts.
RATE_OVER_OFFSETS = 30
FAR_S = 1e7


class _EventTag(msgspec.Struct):
    """Read first, so that an event which is of no use here cannot make a recording unreadable."""

    event: str


class _Origin(msgspec.Struct):
    site: str
    source: str
    fingerprint: str = ""


class SiteRecording:
    """One site's run. Streams go by their number; stamps are in the stream's own `clock`."""

    def __init__(self, path: Path, index: XdfIndex) -> None:
        self.path = path
        self.streams = index.streams
        self._index = index
        self.versions = index.versions
        # Why other files in its folder are of no use.
        self.passed_over: list[str] = []

    @cached_property
    def started(self) -> Started:
        return self.events(Started)[-1][1]

    @property
    def site(self) -> str:
        return self.started.site

    @cached_property
    def session(self) -> Session:
        """The session file that the site ran with. The paths in it need not exist here."""
        return parse_session(self.started.session_file, self.path)

    @cached_property
    def was_closed(self) -> bool:
        return bool(self.events(Ended))

    @property
    def notes(self) -> list[str]:
        """What its user must know of the file's state."""
        notes = list(self.passed_over)
        if not self.was_closed:
            notes.append(f"{self.path} was not closed; all that is whole in it is used.")
        if lost := self._index.lost_bytes:
            notes.append(
                f"{self.path} is damaged: {lost:,} bytes are not as they were written, and what "
                "they held is left out. Copy it again from the computer that recorded it."
            )
        return notes

    @cached_property
    def stop_s(self) -> float:
        """In session time. If the recording was not closed, this is where its grid ends."""
        if self.was_closed:
            return self.events(Ended)[-1][1].stop_s
        counts = {n: self.count(n) for n, stream in self.streams.items() if stream.type == "Grid"}
        lasts = [self.samples(n, count - 1, count) for n, count in counts.items() if count]
        ends_s = (float(last.times_s[0]) + 1 / GRID_SFREQ for last in lasts)
        return max(ends_s, default=self.started.joined_s)

    def find(self, stream_type: str, name: str) -> int | None:
        """The number of a stream. One that never had a sample may not be there."""
        keys = {(stream.type, stream.name): number for number, stream in self.streams.items()}
        return keys.get((stream_type, name))

    def amplifier(self, name: str) -> int | None:
        """The number of the stream with this amplifier's samples."""
        return self.find("EEG", f"{self.site} {name}") or self.find("MEG", f"{self.site} {name}")

    def layout(self, number: int) -> Layout:
        """The channels and nominal rate of a stream of numbers."""
        if (layout := self.streams[number].layout) is None:
            raise damaged(self.path, f"stream {number} has no channels")
        return layout

    def count(self, number: int) -> int:
        """How many samples a stream of numbers has."""
        return self._index.chunks[number].firsts[-1]

    def holes(self, number: int) -> list[tuple[int, int]]:
        """An amplifier's damaged samples, as starts and stops. They read as NaN."""
        chunks = self._index.chunks[number]
        return [(chunks.firsts[at], chunks.firsts[at + 1]) for at in sorted(chunks.holes)]

    def blocks(self, number: int) -> Iterator[Block]:
        """A stream of numbers, chunk by chunk."""
        return self._blocks(number, range(len(self._index.chunks[number])))

    def samples(self, number: int, start: int = 0, stop: int | None = None) -> Block:
        """Those of the samples `start` to `stop` that a stream of numbers has; by default all."""
        firsts = self._index.chunks[number].firsts
        layout = self.layout(number)
        start = max(0, start)
        stop = firsts[-1] if stop is None else min(stop, firsts[-1])
        if stop <= start:
            return Block(np.empty((len(layout.channels), 0), layout.dtype), np.empty(0))
        chunks = range(bisect.bisect_right(firsts, start) - 1, bisect.bisect_left(firsts, stop))
        before = firsts[chunks.start]
        return join(list(self._blocks(number, chunks)))[start - before : stop - before]

    def grid(self, number: int) -> Iterator[GridBlock]:
        """The unbroken blocks of one `Grid` stream, in the order in which they were written."""
        signal = self.streams[number].signal
        assert signal is not None
        for block in self.blocks(number):
            indices = np.rint(block.times_s * GRID_SFREQ)
            for run in np.split(np.arange(len(block)), np.flatnonzero(np.diff(indices) != 1) + 1):
                yield GridBlock(signal, int(indices[run[0]]), block.data[:, run])

    def texts(self, number: int | None) -> list[tuple[float, str]]:
        if number is None:
            return []
        chunks = self._index.chunks[number]
        with opened(self.path) as file:
            raws = (chunks.read(file, at) for at in range(len(chunks)))
            return [sample for raw in raws for sample in xdf.read_texts(raw)]

    def events(self, kind: type[AnEvent]) -> list[tuple[float, AnEvent]]:
        """The events of one class as they were written, each with its time in the local clock."""
        with opened(self.path):
            texts = self._event_texts.get(str(kind.__struct_config__.tag), [])
            return [(time_s, msgspec.json.decode(text, type=kind)) for time_s, text in texts]

    def markers(self) -> list[SessionMarker]:
        """Every site's markers as they came, in session time."""
        # By time and then by order, because a crash or damage can take one without the other.
        origins: dict[float, list[str]] = {}
        for time_s, text in reversed(self.texts(self.find("MarkerOrigins", "marker origins"))):
            origins.setdefault(time_s, []).append(text)
        markers = []
        with opened(self.path):
            for time_s, text in self.texts(self.find("Markers", "markers")):
                encoded = (origins.get(time_s) or ['{"site": "", "source": ""}']).pop()
                origin = msgspec.json.decode(encoded, type=_Origin)
                markers.append(
                    SessionMarker(time_s, text, origin.site, origin.source, origin.fingerprint)
                )
        return markers

    @cached_property
    def offsets(self) -> tuple[Floats, Floats]:
        """Local times, and session time less local time then, as the site believed it live."""
        local_s, offsets_s = np.array(self._index.offsets).reshape(-1, 2).T.copy()
        if not len(local_s):  # a crash came before the first
            local_s = np.array([self.events(Started)[-1][0]])
            offsets_s = self.started.joined_s - local_s
        return local_s, offsets_s

    def to_session(self, local_s: Floats) -> Floats:
        """By the stored offsets, that is without hindsight."""
        return local_s + np.interp(local_s, *self._live_offsets)

    def to_local(self, session_s: Floats) -> Floats:
        """The inverse of `to_session`."""
        local_s, offsets_s = self._live_offsets
        return session_s - np.interp(session_s, local_s + offsets_s, offsets_s)

    def sounds(self) -> dict[str, RecordedSound]:
        """By name, as in "spoken by p1"."""
        parts: dict[str, list[SoundBegun]] = {}
        for _, begun in self.events(SoundBegun):
            parts.setdefault(begun.clock, []).append(begun)
        return {
            name: RecordedSound(self.path.parent, begun, self.samples(clock), self.to_session)
            for name, begun in parts.items()
            if (clock := self.find("AudioClock", name)) and self.count(clock)
        }

    @cached_property
    def _live_offsets(self) -> tuple[Floats, Floats]:
        """In an outage to the end no offset is stored, while the site goes on at its last rate."""
        local_s, offsets_s = self.offsets
        back = min(len(local_s), RATE_OVER_OFFSETS)
        rate = (offsets_s[-1] - offsets_s[-back]) / ((local_s[-1] - local_s[-back]) or 1)
        far_s = offsets_s[-1] + rate * FAR_S
        return np.append(local_s, local_s[-1] + FAR_S), np.append(offsets_s, far_s)

    @cached_property
    def _event_texts(self) -> dict[str, list[tuple[float, str]]]:
        texts: dict[str, list[tuple[float, str]]] = {}
        for sample in self.texts(self.find("Events", "events")):
            texts.setdefault(msgspec.json.decode(sample[1], type=_EventTag).event, []).append(
                sample
            )
        return texts

    def _blocks(self, number: int, which: range) -> Iterator[Block]:
        stream = self.streams[number]
        chunks = self._index.chunks[number]
        layout = self.layout(number)
        shape = (len(layout.channels), stream.channel_format)
        with opened(self.path) as file:
            for at in which:
                block = xdf.read_numbers(chunks.read(file, at + (at in chunks.holes)), *shape)
                if at in chunks.holes:
                    before = np.arange(chunks.firsts[at] - chunks.firsts[at + 1], 0)
                    nothing = np.full((shape[0], len(before)), np.nan, block.data.dtype)
                    block = Block(nothing, block.times_s[0] + before / layout.sfreq)
                yield block


def find_recordings(paths: list[Path]) -> list[SiteRecording]:
    """The runs in these folders and files, which must all be of one session."""
    recordings: dict[Path, SiteRecording] = {}
    for path in paths:
        if not path.exists():
            raise DyadlinkError(f"There is no {path}. Give the folder that was --output.")
        found = _in_folder(path) if path.is_dir() else list(filter(None, [_read(path, True)]))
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


def _in_folder(folder: Path) -> list[SiteRecording]:
    """A run that was cut off at its very start must not make the others unreadable."""
    found: list[SiteRecording] = []
    errors = []
    for path in filter(Path.is_file, sorted(folder.rglob("*.[xX][dD][fF]"))):
        try:
            found += filter(None, [_read(path, is_required=False)])
        except DamagedError as error:
            errors.append(error)
    if errors and not found:
        raise errors[0]
    for damage in errors:
        found[0].passed_over.append(f"One file is left out. {damage}")
    return found


def _read(path: Path, is_required: bool) -> SiteRecording | None:
    index = read_index(path)
    if index is None and is_required:
        raise DyadlinkError(
            f"{path} is not a dyadlink recording. Give the folder that was --output; to analyse "
            'other files, name them in a session file with driver = "file".'
        )
    if index is None or not (recording := SiteRecording(path, index)).events(Started):
        if index and index.lost_bytes:
            raise damaged(path, "the session's start is not in it")
        return None
    with opened(path):
        recording.started.settings()
    return recording
