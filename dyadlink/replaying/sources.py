"""What a replay reads: a session file's files and simulations, or a recorded session."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from dyadlink.acquisition.simulated_markers import SimulatedMarkers
from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.acquisition.timestamped_file import apply_file_timestamps
from dyadlink.acquisition.trigger_markers import ChannelMarkers
from dyadlink.analysis_online.site_grid import SiteGrid, merge_layouts
from dyadlink.config import Analysis, Session
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, HasMarkers
from dyadlink.hardware.files.source import Pacer, SeekableSource, length_s
from dyadlink.hardware.registry import open_amplifier, remarks
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.notices import Code, Notices
from dyadlink.recording.merge import absences, merge_markers
from dyadlink.recording.reader import SiteRecording
from dyadlink.results.trf_files import with_warm_start
from dyadlink.signals import GRID_SFREQ, Block, GridBlock, GridLayout, SessionMarker
from dyadlink.streaming.audio.tracks import spoken_tracks
from dyadlink.sync.session_clock import RunInterval
from dyadlink.text import dotted

# A simulation has no end of its own.
SIMULATED_S = 60.0
STEP_S = 1.0
# Files that were stopped by hand always differ by a little.
MAX_UNTOLD_S = 2.0


@dataclass(frozen=True)
class ReplaySource:
    """Gridded data from `start` to `stop`. Each stream gives its blocks in the order of time.

    `offset_s` is how far into the session `start` lies. Markers count from the session's start:
    `markers` are in order, and those that are found in the data come with their stream.
    """

    name: str
    analysis: Analysis
    layout: GridLayout
    start: int
    stop: int
    offset_s: float
    streams: list[Iterator[GridBlock | SessionMarker]]
    markers: list[SessionMarker]
    notices: Notices
    session_id: str = ""

    @property
    def seconds(self) -> float:
        return (self.stop - self.start) / GRID_SFREQ


def from_recordings(recordings: list[SiteRecording], duration_s: float | None) -> ReplaySource:
    """Each recording holds every site's grid as it arrived; they fill each other's gaps."""
    first = min((recording.started for recording in recordings), key=lambda event: event.joined_s)
    layout = dict(first.signals)
    stop_s = max(recording.stop_s for recording in recordings)
    stop_s = min(stop_s, first.joined_s + (duration_s or math.inf))
    streams: list[Iterator[GridBlock | SessionMarker]] = [
        recording.grid(number)
        for recording in recordings
        for number, stream in recording.streams.items()
        if stream.signal in layout
        and stream.layout
        and stream.layout.channels == layout[stream.signal]
    ]
    notices = Notices()
    for note in [note for one in recordings for note in one.notes] + absences(recordings):
        notices.warning(Code.REPLAY_REMARK, note)
    start = round(first.joined_s * GRID_SFREQ)
    stop = math.floor(stop_s * GRID_SFREQ)
    offset_s = first.joined_s - first.start_s
    merged = merge_markers(recording.markers() for recording in recordings)
    markers = in_order(replace(marker, time_s=marker.time_s - first.start_s) for marker in merged)
    settings = first.settings()
    return ReplaySource(
        first.name,
        settings,
        layout,
        start,
        stop,
        offset_s,
        streams,
        markers,
        notices,
        first.session_id,
    )


def from_session(session: Session, duration_s: float | None) -> ReplaySource:
    """The files start together and end with the shortest."""
    session = with_warm_start(session)
    amplifiers = {site: _open_amplifiers(session, site) for site in session.sites}
    microphones = {site: open_microphones(session, site) for site in session.sites}
    lengths_s = {
        dotted("sites", site, "amplifiers", name): length_s(playback)
        for site, own in amplifiers.items()
        for name, playback in own.items()
    } | {dotted("sites", site, "audio"): length_s(p) for site, p in microphones.items() if p}
    grids = []
    markers = []
    notices = Notices()
    seconds = _common_length_s(lengths_s, duration_s or math.inf, notices)
    streams: list[Iterator[GridBlock | SessionMarker]] = []
    for site, sound in microphones.items():
        layouts = {name: playback.layout for name, playback in amplifiers[site].items()}
        tracks = spoken_tracks(session, site) if sound else []
        grid = open_site_grid(session, site, layouts, tracks, notices)
        grids.append(grid.layout)
        for name, playback in amplifiers[site].items():
            for text in remarks(playback, site, name):
                notices.warning(Code.AMPLIFIER_REMARK, text, subject=name)
            delay_s = session.sites[site].amplifiers[name].delay_ms / 1000
            channel = ChannelMarkers(session, site, name, playback.layout, notices)
            streams.append(_brains(grid, name, channel, _blocks(playback, seconds, delay_s)))
            for sample, text in playback.markers if isinstance(playback, HasMarkers) else ():
                if 0 <= (time_s := sample / playback.layout.sfreq - delay_s) < seconds:
                    markers.append(SessionMarker(time_s, text, site, name))
        streams += [_voices(grid, session, site, sound, seconds, notices)] if sound else []
        markers += SimulatedMarkers(session, site, RunInterval(0.0, 0.0, seconds)).until(seconds)
        if session.sites[site].has_sound_card:
            notices.warning(
                Code.REPLAY_REMARK,
                f"The sound card at {site} is left out; to replay its sound, give audio a file.",
                subject=site,
            )
    layout = merge_layouts(session, grids)
    stop = math.floor(seconds * GRID_SFREQ)
    name = session.session.name
    analysis = session.analysis
    return ReplaySource(name, analysis, layout, 0, stop, 0.0, streams, in_order(markers), notices)


def in_order(markers: Iterable[SessionMarker]) -> list[SessionMarker]:
    return sorted(markers, key=lambda marker: (marker.time_s, marker.text))


def _common_length_s(lengths_s: dict[str, float], wanted_s: float, notices: Notices) -> float:
    seconds = min([wanted_s, *lengths_s.values()])
    if math.isinf(seconds):
        return SIMULATED_S
    longest_s = max(filter(math.isfinite, lengths_s.values()), default=seconds)
    if min(longest_s, wanted_s) - seconds > MAX_UNTOLD_S:
        notices.info(
            Code.REPLAY_SHORTENED,
            f"The replay ends after {seconds:g} s, with the file of "
            f"{min(lengths_s, key=lengths_s.__getitem__)}. The longest file has {longest_s:g} s.",
        )
    return seconds


def _open_amplifiers(session: Session, site: str) -> dict[str, SeekableSource]:
    opened = {}
    worn = {p.amplifier for p in session.participants.values() if p.site == site}
    for name, settings in session.sites[site].amplifiers.items():
        if name not in worn:
            continue
        if settings.driver not in ("file", "simulated"):
            raise DyadlinkError(
                f"{dotted('sites', site, 'amplifiers', name)} is a live device, which cannot be "
                'replayed. Replay the session\'s recording, or use driver = "file".'
            )
        source = apply_file_timestamps(open_amplifier(session, site, name))
        assert not isinstance(source, Device)
        opened[name] = source
    return opened


def _blocks(playback: SeekableSource, seconds: float, delay_s: float = 0.0) -> Iterator[Block]:
    pacer = Pacer(playback, start_s=-delay_s, joined_s=0.0)
    for step in range(1, math.ceil(seconds / STEP_S) + 1):
        if block := pacer.read_until(min(seconds, step * STEP_S)):
            yield block


def _brains(
    grid: SiteGrid, name: str, channel: ChannelMarkers, blocks: Iterator[Block]
) -> Iterator[GridBlock | SessionMarker]:
    for block in blocks:
        yield from channel.add(block)
        yield from grid.push_brain(name, block)
    yield from channel.finish()
    yield from grid.finish_brain(name)


def _voices(
    grid: SiteGrid,
    session: Session,
    site: str,
    playback: SeekableSource,
    seconds: float,
    notices: Notices,
) -> Iterator[GridBlock]:
    jacks = dict(zip(spoken_tracks(session, site), session.microphones(site).values(), strict=True))
    silent = dict(jacks) if seconds >= session.analysis.window_s else {}
    for block in _blocks(playback, seconds):
        for track, jack in jacks.items():
            sound = block.channel(jack - 1)
            if track in silent and (abs(np.diff(sound.data)) > 0).any():
                del silent[track]
            yield from grid.push_audio(track, playback.layout.sfreq, sound)
    for track, jack in silent.items():
        notices.warning(
            Code.MICROPHONE_SILENT,
            f"Channel {jack} of the sound file at {site}, the microphone of {track.participant}, "
            "is silent throughout, so interbrain_partial takes none of that voice out.",
            "If they spoke, check the file and their microphone key.",
            participant=track.participant,
        )
    yield from grid.finish_audio()
