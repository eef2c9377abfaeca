"""Reads dyadlink's own recordings a chunk at a time, also those that a crash cut short."""

import bisect
import copy
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Self, TypeVar

import msgspec
import numpy as np

from dyadlink.config import Session, parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.recording.bad_marks import BadMarks, ChannelMarked, StretchMarked
from dyadlink.recording.events import EVENTS, Ended, Event, SoundBegun, Started
from dyadlink.recording.markers import MARKERS, ORIGINS, decode_markers
from dyadlink.recording.search import group_parts, index_parts, xdf_files
from dyadlink.recording.sessions import FoundSession, SessionChooser, only_session
from dyadlink.recording.streams import TextSample
from dyadlink.recording.xdf import chunks as xdf
from dyadlink.recording.xdf.index import DamagedError, XdfIndex, damaged, opened
from dyadlink.signals import GRID_SFREQ, Block, Floats, GridBlock, Layout, SessionMarker, join

AnEvent = TypeVar("AnEvent", bound=Event)

# Past the last stored clock offset, the drift over this many (a minute) is extrapolated...
N_OFFSETS_FOR_DRIFT = 30
# ...for longer than any session lasts.
EXTRAPOLATE_S = 1e7


class _EventTag(msgspec.Struct):
    """An event's type alone. It is read first, so that an unknown event does no harm."""

    event: str


class SiteRecording:
    """The recording of one run of a site. Samples stay in the file until they are asked for.

    Streams go by their number in the file, which `find` looks up. Timestamps are in the stream's
    own `clock`.
    """

    def __init__(
        self, path: Path, index: XdfIndex, unreadable_neighbours: Iterable[str] = ()
    ) -> None:
        """`unreadable_neighbours` has a note for each damaged file in the same folder."""
        self.path = path
        # Its XDF files: `path`, and those in which it went on in another folder.
        self.paths = [part.path for part in index.ranges] or [path]
        self.streams = index.streams
        self._index = index
        self.versions = index.versions
        self.has_lost_stream = index.has_lost_stream
        self._unreadable_neighbours = list(unreadable_neighbours)

    @cached_property
    def started(self) -> Started:
        """The event that describes the session."""
        _, started = self.events(Started)[-1]
        return started

    @property
    def n_bytes(self) -> int:
        """The size of its XDF files."""
        return sum(path.stat().st_size for path in self.paths)

    @property
    def site(self) -> str:
        return self.started.site

    @cached_property
    def session(self) -> Session:
        """The session file that the site ran with. The paths in it need not exist here."""
        return parse_session(self.started.session_file, self.path)

    def with_session(self, session: Session) -> Self:
        """Returns this recording with other settings than those of its stored session file."""
        changed = copy.copy(self)
        changed.session = session
        return changed

    @cached_property
    def was_closed(self) -> bool:
        """Whether the site stopped cleanly."""
        return bool(self.events(Ended))

    @property
    def crash_note(self) -> str | None:
        """The one of `notes` that says that the site did not stop cleanly, if it did not."""
        if self.was_closed:
            return None
        return f"{self.path} was not closed; all that is whole in it is used."

    @property
    def damage_note(self) -> str | None:
        """The one of `notes` that says that this XDF file is damaged, if it is."""
        if not (lost := self._index.lost_bytes):
            return None
        return (
            f"{self.path} is damaged: {lost:,} bytes are not as they were written, and what "
            "they held is left out. Copy it again from the computer that recorded it."
        )

    @property
    def notes(self) -> list[str]:
        """Sentences for the user, on a crash or on damage."""
        notes = list(self._unreadable_neighbours)
        if self.crash_note:
            notes.append(self.crash_note)
        if self.damage_note:
            notes.append(self.damage_note)
        return notes

    @cached_property
    def stop_s(self) -> float:
        """The run's end in session time. If it was not closed, this is where its grid ends."""
        if self.was_closed:
            _, ended = self.events(Ended)[-1]
            return ended.stop_s
        ends_s = []
        for number, stream in self.streams.items():
            if stream.type == "Grid" and (n_samples := self.count(number)):
                last = self.samples(number, n_samples - 1, n_samples)
                ends_s.append(float(last.times_s[0]) + 1 / GRID_SFREQ)
        return max(ends_s, default=self.started.joined_s)

    def find(self, stream_type: str, name: str) -> int | None:
        """The number of a stream. One that never had a sample may not be there."""
        keys = {(stream.type, stream.name): number for number, stream in self.streams.items()}
        return keys.get((stream_type, name))

    def amplifier(self, name: str) -> int | None:
        """The number of the stream with this amplifier's samples."""
        stream_name = f"{self.site} {name}"
        return self.find("EEG", stream_name) or self.find("MEG", stream_name)

    def layout(self, number: int) -> Layout:
        """The channels and nominal sampling rate of a stream of numbers."""
        if (layout := self.streams[number].layout) is None:
            raise damaged(self.path, f"stream {number} has no channels")
        return layout

    def count(self, number: int) -> int:
        """How many samples a stream of numbers has."""
        return self._index.chunks[number].n_samples

    def damaged_ranges(self, number: int) -> list[tuple[int, int]]:
        """(start, stop) of an amplifier's damaged samples, which read as NaN."""
        chunks = self._index.chunks[number]
        return [(chunks.firsts[at], chunks.firsts[at + 1]) for at in sorted(chunks.placeholders)]

    def counts_before_damage(self, number: int) -> list[int]:
        """For each damaged place in the file, how many of a stream's samples lie before it.

        The stream is not an amplifier's.
        """
        return list(map(self._index.chunks[number].n_samples_before, self._index.damage_ends))

    def blocks(self, number: int) -> Iterator[Block]:
        """Yields a stream of numbers chunk by chunk, as (channels, samples)."""
        return self._blocks(number, range(len(self._index.chunks[number])))

    def samples(self, number: int, start: int = 0, stop: int | None = None) -> Block:
        """Returns (channels, samples) from `start` to `stop`, as far as the stream has them."""
        firsts = self._index.chunks[number].firsts
        layout = self.layout(number)
        start = max(0, start)
        stop = firsts[-1] if stop is None else min(stop, firsts[-1])
        if stop <= start:
            return Block(np.empty((len(layout.channels), 0), layout.dtype), np.empty(0))
        first_chunk = bisect.bisect_right(firsts, start) - 1
        stop_chunk = bisect.bisect_left(firsts, stop)
        joined = join(list(self._blocks(number, range(first_chunk, stop_chunk))))
        n_before = firsts[first_chunk]
        return joined[start - n_before : stop - n_before]

    def grid(self, number: int) -> Iterator[GridBlock]:
        """Yields the contiguous blocks of a `Grid` stream, in the order of writing."""
        signal = self.streams[number].signal
        assert signal is not None
        for block in self.blocks(number):
            indices = np.rint(block.times_s * GRID_SFREQ)
            breaks = np.flatnonzero(np.diff(indices) != 1) + 1
            for columns in np.split(np.arange(len(block)), breaks):
                yield GridBlock(signal, int(indices[columns[0]]), block.data[:, columns])

    def texts(self, number: int | None) -> list[TextSample]:
        """All samples of a stream of texts; none if there is no such stream."""
        if number is None:
            return []
        chunks = self._index.chunks[number]
        samples: list[TextSample] = []
        with opened(self.path, self._index.ranges) as file:
            for chunk in range(len(chunks)):
                samples += xdf.read_texts(chunks.read(file, chunk))
        return samples

    def events(self, kind: type[AnEvent]) -> list[tuple[float, AnEvent]]:
        """The events of one type in the order of writing, each with its local time."""
        with opened(self.path):  # for its handling of damage
            texts = self._event_texts.get(str(kind.__struct_config__.tag), [])
            return [(time_s, msgspec.json.decode(text, type=kind)) for time_s, text in texts]

    def bad_marks(self) -> BadMarks:
        """What the operator had marked as bad when this run ended."""
        channels = [event for _, event in self.events(ChannelMarked)]
        stretches = [event for _, event in self.events(StretchMarked)]
        return BadMarks([*channels, *stretches])

    def markers(self) -> list[SessionMarker]:
        """Every site's markers in the order of their arrival, in session time."""
        texts = self.texts(self.find(MARKERS.type, MARKERS.name))
        origins = self.texts(self.find(ORIGINS.type, ORIGINS.name))
        with opened(self.path):  # for its handling of damage
            return decode_markers(texts, origins)

    @cached_property
    def offsets(self) -> tuple[Floats, Floats]:
        """The live clock offsets: (n,) local times, and (n,) session time minus local time."""
        local_s, offsets_s = np.array(self._index.offsets).reshape(-1, 2).T.copy()
        if not len(local_s):  # a crash came before the first
            joined_local_s, _ = self.events(Started)[-1]
            local_s = np.array([joined_local_s])
            offsets_s = self.started.joined_s - local_s
        return local_s, offsets_s

    def to_session(self, local_s: Floats) -> Floats:
        """Converts local times by the stored clock offsets, as the site did live."""
        return local_s + np.interp(local_s, *self._extrapolated_offsets)

    def to_local(self, session_s: Floats) -> Floats:
        """The inverse of `to_session`."""
        local_s, offsets_s = self._extrapolated_offsets
        return session_s - np.interp(session_s, local_s + offsets_s, offsets_s)

    def sounds(self) -> dict[str, RecordedSound]:
        """The audio tracks by name, as in "spoken by p1"."""
        files_by_track: dict[str, list[SoundBegun]] = {}
        for _, file in self.events(SoundBegun):
            files_by_track.setdefault(file.clock, []).append(file)
        folders = [path.parent for path in self.paths]
        tracks = {}
        for name, files in files_by_track.items():
            number = self.find("AudioClock", name)
            if number and self.count(number):
                clock = self.samples(number)
                tracks[name] = RecordedSound(folders, files, clock, self.to_session)
        return tracks

    def with_notes(self, unreadable_neighbours: Iterable[str]) -> "SiteRecording":
        """The same recording, whose `notes` also name the damaged files in its folder."""
        return SiteRecording(self.path, self._index, unreadable_neighbours)

    @cached_property
    def _extrapolated_offsets(self) -> tuple[Floats, Floats]:
        """`offsets`, and one more far ahead.

        In an outage that lasts to the end no offset is stored, and the site goes on with the drift
        that it last measured.
        """
        local_s, offsets_s = self.offsets
        earlier = -min(len(local_s), N_OFFSETS_FOR_DRIFT)
        elapsed_s = local_s[-1] - local_s[earlier]
        drift = (offsets_s[-1] - offsets_s[earlier]) / (elapsed_s or 1)
        far_local_s = local_s[-1] + EXTRAPOLATE_S
        far_offset_s = offsets_s[-1] + drift * EXTRAPOLATE_S
        return np.append(local_s, far_local_s), np.append(offsets_s, far_offset_s)

    @cached_property
    def _event_texts(self) -> dict[str, list[TextSample]]:
        """The events as JSON, by their tag."""
        by_tag: dict[str, list[TextSample]] = {}
        for time_s, text in self.texts(self.find(EVENTS.type, EVENTS.name)):
            tag = msgspec.json.decode(text, type=_EventTag).event
            by_tag.setdefault(tag, []).append((time_s, text))
        return by_tag

    def _blocks(self, number: int, wanted: range) -> Iterator[Block]:
        """Yields one block for each wanted chunk of a stream."""
        chunks = self._index.chunks[number]
        layout = self.layout(number)
        n_channels = len(layout.channels)
        channel_format = self.streams[number].channel_format
        with opened(self.path, self._index.ranges) as file:
            for chunk in wanted:
                if chunk in chunks.placeholders:
                    raw = chunks.read(file, chunk + 1)
                    following = xdf.read_numbers(raw, n_channels, channel_format)
                    n_samples = chunks.firsts[chunk + 1] - chunks.firsts[chunk]
                    yield _nan_block_before(following, n_samples, layout.sfreq)
                else:
                    yield xdf.read_numbers(chunks.read(file, chunk), n_channels, channel_format)


def _nan_block_before(following: Block, n_samples: int, sfreq: float) -> Block:
    """Stands in for damaged samples, with times counted back from the next intact one."""
    data = np.full((len(following.data), n_samples), np.nan, following.data.dtype)
    return Block(data, following.times_s[0] + np.arange(-n_samples, 0) / sfreq)


def find_recordings(
    paths: list[Path], choose: SessionChooser = only_session
) -> list[SiteRecording]:
    """Returns the recordings of one session in these folders and files.

    A damaged file in a folder becomes a note, unless there is no other: a run that was cut off at
    its very start must not make the other runs unreadable.
    """
    files_by_path = {path: {file.resolve(): file for file in xdf_files(path)} for path in paths}
    files = {real: file for own in files_by_path.values() for real, file in own.items()}
    recordings = []
    errors: dict[Path, DamagedError] = {}
    for parts in group_parts(files.values()):
        try:
            if recording := _open_recording(parts, must_be_ours=parts[0] in paths):
                recordings.append(recording)
        except DamagedError as error:
            errors[parts[0].resolve()] = error

    ids_by_path = []
    for path, own in files_by_path.items():
        here = [one for one in recordings if any(part.resolve() in own for part in one.paths)]
        if not here:
            raise next((errors[file] for file in own if file in errors), _no_recording_in(path))
        ids_by_path.append({recording.started.session_id for recording in here})
    chosen = _choose_session(recordings, set.intersection(*ids_by_path), choose)
    if errors:
        # On the largest, which is never dropped as the shorter of two copies.
        largest = max(chosen, key=lambda recording: recording.n_bytes)
        notes = [f"One file is left out. {error}" for error in errors.values()]
        chosen[chosen.index(largest)] = largest.with_notes(notes)
    return chosen


def _no_recording_in(path: Path) -> DyadlinkError:
    if any(path.glob("results*/summary.json")) or (path / "summary.json").is_file():
        return DyadlinkError(
            f"{path} holds no dyadlink recording, only results. A replay records nothing: give the "
            "folder that was --output of run."
        )
    return DyadlinkError(
        f"{path} holds no dyadlink recording of a session that started. Give the folder that was "
        "--output."
    )


def _open_recording(parts: list[Path], must_be_ours: bool) -> SiteRecording | None:
    """Returns None if its session never started, or if it is another program's file."""
    path = parts[0]
    index = index_parts(parts, must_be_ours)
    if index is None:
        return None
    recording = SiteRecording(path, index)
    if not recording.events(Started):
        if index.lost_bytes:
            raise damaged(path, "the session's start is not in it")
        return None
    with opened(path):  # so that invalid settings are reported here, and as damage
        recording.started.settings()
    return recording


def _choose_session(
    recordings: list[SiteRecording], ids_everywhere: set[str], choose: SessionChooser
) -> list[SiteRecording]:
    by_id: dict[str, list[SiteRecording]] = {}
    for recording in recordings:
        by_id.setdefault(recording.started.session_id, []).append(recording)
    in_order = sorted(by_id.values(), key=lambda runs: runs[0].started.unix_time_s)
    sessions = []
    for runs in in_order:
        started = runs[0].started
        seconds = max(run.stop_s for run in runs) - started.start_s
        files = [run.path for run in runs]
        is_everywhere = started.session_id in ids_everywhere
        sessions.append(
            FoundSession(started.name, started.unix_time_s, seconds, files, is_everywhere)
        )
    return in_order[sessions.index(choose(sessions))]
