"""Makes a replay source of a session file whose devices are all files or simulations.

The data go through the same preprocessing as at a live site.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dyadlink.acquisition.simulated_markers import SimulatedMarkers
from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.acquisition.timestamped_file import apply_file_timestamps
from dyadlink.acquisition.trigger_markers import ChannelMarkers
from dyadlink.analysis_online.site_grid import merge_layouts
from dyadlink.config import Session
from dyadlink.config.checks.microphones import shared_microphones
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, HasMarkers
from dyadlink.hardware.files.source import Pacer, SeekableSource, length_s
from dyadlink.hardware.interpretation import is_worth_describing
from dyadlink.hardware.registry import (
    interpretation_of,
    open_amplifier,
    report_opening,
    source_description,
)
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.notices import Code, Notices
from dyadlink.replaying.assessing import ReplayAssessors
from dyadlink.replaying.source import STEP_S, GridStream, ReplaySource, sorted_markers
from dyadlink.results.trf_files import with_warm_start
from dyadlink.signals import GRID_SFREQ, Block, SessionMarker
from dyadlink.streaming.audio.tracks import spoken_tracks
from dyadlink.sync.session_clock import RunInterval
from dyadlink.text import dotted, quote

# The default length of a replay of simulations alone, which have no end.
SIMULATED_S = 60.0
# Files that were stopped by hand always differ a little in length. Only more than this is reported.
MAX_UNREPORTED_S = 2.0


def from_session(
    session: Session, duration_s: float | None, assessors: ReplayAssessors | None = None
) -> ReplaySource:
    """Opens a session's files. They start together, and end with the shortest or `duration_s`.

    Any `assessors` get the raw samples as they are read.
    """
    session = with_warm_start(session)
    notices = Notices()
    for site in session.sites:
        for warning in shared_microphones(session, site):
            notices.add(warning)
    files = {site: _open_files(session, site) for site in session.sites}
    seconds = _common_length_s(files, duration_s or math.inf, notices)
    sites = [
        _SiteReplay(session, site, own, seconds, notices, assessors) for site, own in files.items()
    ]
    return ReplaySource(
        name=session.session.name,
        analysis=session.analysis,
        layout=merge_layouts(session, [site.layout for site in sites]),
        start=0,
        stop=math.floor(seconds * GRID_SFREQ),
        first_s=0.0,
        streams=[stream for site in sites for stream in site.streams],
        markers=sorted_markers(marker for site in sites for marker in site.markers),
        notices=notices,
        assumptions=tuple(
            f"Amplifier {quote(name)} at {site}: {source_description(amplifier)}"
            for site, own in files.items()
            for name, amplifier in own.amplifiers.items()
            if is_worth_describing(amplifier.layout, interpretation_of(amplifier))
        ),
    )


class _SiteFiles(NamedTuple):
    """One site's files or simulations. `audio` has all of its microphones."""

    amplifiers: dict[str, SeekableSource]
    audio: SeekableSource | None


def _open_files(session: Session, site: str) -> _SiteFiles:
    """Opens a site's audio, and those of its amplifiers that are assigned to a participant."""
    assigned = {one.amplifier for one in session.participants.values() if one.site == site}
    amplifiers = {}
    for name, settings in session.sites[site].amplifiers.items():
        if name not in assigned:
            continue
        if settings.driver not in ("file", "simulated"):
            raise DyadlinkError(
                f"{dotted('sites', site, 'amplifiers', name)} is a live device, which cannot be "
                'replayed. Replay the session\'s recording, or use driver = "file".'
            )
        source = apply_file_timestamps(open_amplifier(session, site, name))
        assert not isinstance(source, Device)
        amplifiers[name] = source
    return _SiteFiles(amplifiers, open_microphones(session, site))


def _common_length_s(files: dict[str, _SiteFiles], wanted_s: float, notices: Notices) -> float:
    """Returns how long the replay is, and reports a file that cuts the others short."""
    lengths_s = {}  # by whose file it is
    for site, own in files.items():
        for name, amplifier in own.amplifiers.items():
            lengths_s[f"amplifier {quote(name)} at {site}"] = length_s(amplifier)
    for site, own in files.items():
        if own.audio:
            lengths_s[f"the audio at {site}"] = length_s(own.audio)

    seconds = min([wanted_s, *lengths_s.values()])
    if math.isinf(seconds):
        return SIMULATED_S
    longest_s = max(filter(math.isfinite, lengths_s.values()), default=seconds)
    if min(longest_s, wanted_s) - seconds > MAX_UNREPORTED_S:
        shortest = min(lengths_s, key=lambda owner: lengths_s[owner])
        notices.info(
            Code.REPLAY_SHORTENED,
            f"The replay ends after {seconds:g} s, with the file of {shortest}. "
            f"The longest file has {longest_s:g} s.",
        )
    return seconds


class _SiteReplay:
    """One site's part of a `ReplaySource`: its `layout`, `streams` and `markers`."""

    def __init__(
        self,
        session: Session,
        site: str,
        files: _SiteFiles,
        seconds: float,
        notices: Notices,
        assessors: ReplayAssessors | None,
    ) -> None:
        self._session = session
        self._site = site
        self._seconds = seconds
        self._notices = notices
        layouts = {name: amplifier.layout for name, amplifier in files.amplifiers.items()}
        self._voices = spoken_tracks(session, site) if files.audio else []
        self._grid = open_site_grid(session, site, layouts, self._voices, notices)
        self._assessors = assessors.add_site(site, layouts) if assessors else None
        self.layout = self._grid.layout
        self.streams: list[GridStream] = []
        self.markers: list[SessionMarker] = []

        for name, amplifier in files.amplifiers.items():
            report_opening(amplifier, site, name, notices)
            unaligned_from_s = interpretation_of(amplifier).unaligned_from_s
            if assessors and unaligned_from_s is not None:
                assessors.add_unaligned(site, name, unaligned_from_s)
            delay_s = session.sites[site].amplifiers[name].delay_ms / 1000
            triggers = ChannelMarkers(session, site, name, amplifier.layout, notices)
            self.streams.append(self._brain_stream(name, amplifier, triggers, delay_s))
            self.markers += self._file_markers(name, amplifier, delay_s)
        if files.audio:
            self.streams.append(self._audio_stream(files.audio))
        simulated = SimulatedMarkers(session, site, RunInterval(0.0, 0.0, seconds))
        self.markers += simulated.until(seconds)
        if session.sites[site].has_sound_card:
            notices.warning(
                Code.REPLAY_REMARK,
                f"The audio interface at {site} is omitted. To replay it, give audio a file.",
                subject=site,
            )

    def _file_markers(
        self, name: str, amplifier: SeekableSource, delay_s: float
    ) -> Iterator[SessionMarker]:
        """Yields the annotations of an amplifier's file that lie within the replay."""
        if not isinstance(amplifier, HasMarkers):
            return
        for sample, text in amplifier.markers:
            time_s = sample / amplifier.layout.sfreq - delay_s
            if 0 <= time_s < self._seconds:
                yield SessionMarker(time_s, text, self._site, name)

    def _brain_stream(
        self, name: str, amplifier: SeekableSource, triggers: ChannelMarkers, delay_s: float
    ) -> GridStream:
        """Yields an amplifier's data on the grid, and the markers of its trigger channel."""
        for block in self._read(amplifier, delay_s):
            if self._assessors:
                self._assessors.push_brain(name, block)
            yield from triggers.add(block)
            yield from self._grid.push_brain(name, block)
        yield from triggers.finish()
        yield from self._grid.finish_brain(name)

    def _audio_stream(self, audio: SeekableSource) -> GridStream:
        """Yields the voices' envelopes on the grid, and at the end warns of silent microphones."""
        numbers = self._session.microphones(self._site).values()  # of the channels, from 1
        channel_of = dict(zip(self._voices, numbers, strict=True))
        silent = set(self._voices)
        for block in self._read(audio):
            for voice, number in channel_of.items():
                microphone = block.channel(number - 1)
                if voice in silent and (abs(np.diff(microphone.data)) > 0).any():
                    silent.remove(voice)
                if self._assessors:
                    self._assessors.push_audio(voice, audio.layout.sfreq, microphone)
                yield from self._grid.push_audio(voice, audio.layout.sfreq, microphone)

        has_a_window = self._seconds >= self._session.analysis.window_s
        for voice, number in channel_of.items():
            if has_a_window and voice in silent:
                self._warn_of_silence(voice.participant, number)
        yield from self._grid.finish_audio()

    def _warn_of_silence(self, participant: str, channel_number: int) -> None:
        self._notices.warning(
            Code.MICROPHONE_SILENT,
            f"Channel {channel_number} of the audio file at {self._site}, the microphone of "
            f"{participant}, is silent throughout, so interbrain_partial regresses out none of "
            "that voice.",
            "If they spoke, check the file and their microphone key.",
            participant=participant,
        )

    def _read(self, source: SeekableSource, delay_s: float = 0.0) -> Iterator[Block]:
        """Yields a file's samples a step at a time, with `delay_s` taken off their timestamps."""
        pacer = Pacer(source, start_s=-delay_s, joined_s=0.0)
        for step in range(1, math.ceil(self._seconds / STEP_S) + 1):
            if block := pacer.read_until(min(self._seconds, step * STEP_S)):
                yield block
