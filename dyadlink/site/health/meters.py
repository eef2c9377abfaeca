"""Measures a site's health: its streams, audio levels, clock, disk and alarms."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import msgspec

from dyadlink.notices import Area, Code, Notice
from dyadlink.signals import Signal
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.client import AudioClient
from dyadlink.site.clocks.service import SiteClocks
from dyadlink.site.health.notices import MAX_PROBLEMS
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import SiteContext
from dyadlink.streaming.audio.tracks import track_name
from dyadlink.streaming.messages import SiteHealth, StreamHealth

# The recorder writes twice a second, and a sample clock may hold samples back for a moment.
STALLED_S = 2.0
# Decades. A longer time would not be valid in a message.
MAX_DISK_LASTS_S = 1e9
# The keys that the `health` of `summary.json` takes from a `SiteHealth`.
SUMMARY_KEYS = (
    "streams",
    "voices",
    "problems",
    "audio_is_open",
    "clock_bound_s",
    "clock_age_s",
    "utc_offset_s",
    "utc_bound_s",
)


class StallDetector:
    """Finds the streams whose count of samples on disk has stopped growing.

    Any fault between a device and the disk shows in that count.
    """

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}
        self._changed_s: dict[str, float] = {}

    def stalled(self, names: Iterable[str], counts: Mapping[str, int], now_s: float) -> list[str]:
        """Returns those of `names` whose count has been the same for over `STALLED_S`."""
        for name in names:
            count = counts.get(name, 0)
            if count != self._counts.get(name):
                self._counts[name] = count
                self._changed_s[name] = now_s
        return [name for name, at_s in self._changed_s.items() if now_s - at_s > STALLED_S]


class HealthMeter:
    """Reads a `SiteHealth` off the site's services. It belongs to the main thread."""

    def __init__(
        self,
        context: SiteContext,
        amplifiers: Sequence[SiteAmplifier],
        audio: AudioClient,
        markers: MarkerBus,
        clocks: SiteClocks,
    ) -> None:
        self._context = context
        self._amplifiers = amplifiers
        self._audio = audio
        self._markers = markers
        self._clocks = clocks
        self._stalls = StallDetector()

    def measure(self, warnings: Iterable[Notice], now_s: float) -> SiteHealth:
        """Returns the health at local time `now_s`, with the active alarms and `warnings`."""
        notices = self._context.notices
        forecast = self._context.recorder.forecast
        alarms = notices.active()
        streams = [amplifier.health() for amplifier in self._amplifiers]
        streams += self._audio.stream_health()
        streams.append(StreamHealth("markers", self._markers.n_markers))
        lasts_s = forecast.lasts_s
        health = SiteHealth(
            streams=streams,
            voices=self._audio.voice_health(),
            audio_is_open=self._audio.status is not None,
            stalled=self._stalled(streams, alarms, now_s),
            troubled=self._troubled(alarms),
            has_failed=notices.failed,
            levels=self._audio.levels.peaks_db(now_s),
            dead_microphones=self._dead_microphones(now_s),
            disk_free_bytes=forecast.free_bytes,
            disk_lasts_s=None if lasts_s is None else min(lasts_s, MAX_DISK_LASTS_S),
        )
        health = health.with_notices(alarms[:MAX_PROBLEMS], warnings)
        return self._clocks.fill_in(health, now_s)

    def summary(self, problems: Iterable[str]) -> dict[str, object]:
        """Returns the `health` of `summary.json`, with the messages of the session's `problems`."""
        context = self._context
        health = msgspec.to_builtins(self.measure([], context.now()))
        audio = self._audio.status
        return {
            "site": context.site,
            **{key: health[key] for key in SUMMARY_KEYS},
            **self._clocks.summary(),
            "complete": not context.notices.failed,
            "problems": list(problems),
            "worst_callback_s": audio.worst_callback_s if audio and audio.rates else None,
        }

    def _stalled(
        self, streams: list[StreamHealth], alarms: list[Notice], now_s: float
    ) -> list[str]:
        """Returns the names of what should be recorded now, and is not."""
        session = self._context.session
        site = self._context.site
        clock = self._context.clock
        span = clock.span
        if span is None or not span.joined_s < clock.to_session(now_s) < span.stop_s:
            return []
        expected = [*session.sites[site].amplifiers, *session.sounds(site)]
        counts = {stream.name: stream.samples for stream in streams}
        stalled = self._stalls.stalled(expected, counts, now_s)
        for alarm in alarms:
            if alarm.code is Code.MARKER_STREAM_MISSING:
                stalled.append(f"markers from {alarm.subject}")
        return stalled

    def _troubled(self, alarms: list[Notice]) -> list[Literal["disk", "sound"]]:
        """Returns what the alarms put in doubt, for the monitor's two verdicts."""
        areas = {alarm.area for alarm in alarms}
        audio = self._audio.status
        troubled: list[Literal["disk", "sound"]] = []
        if Area.DISK in areas:
            troubled.append("disk")
        # The audio process has connections of its own, whose alarms concern the audio too.
        if Area.AUDIO in areas or (audio and audio.has_alarms):
            troubled.append("sound")
        return troubled

    def _dead_microphones(self, now_s: float) -> list[str]:
        session = self._context.session
        site = self._context.site
        # A file or a simulated voice is wholly silent between its turns.
        if not session.sites[site].has_sound_card:
            return []
        return [
            name
            for name in session.microphones(site)
            if self._audio.levels.is_dead(track_name(Signal("spoken", name)), now_s)
        ]
