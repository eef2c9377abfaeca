"""Gathers a site's health for its operator, for the other sites and for the summary."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Literal

import msgspec
from msgspec.structs import replace

from dyadlink.config import Session
from dyadlink.monitor.status import NOT_CONNECTED, SiteStatus, Status, View
from dyadlink.notices import Area, Code, Notice, Notices
from dyadlink.recording.events import NoticeEvent
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.runtime.log import log_notice
from dyadlink.signals import Signal
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.client import AudioClient
from dyadlink.site.clocks.service import SiteClocks
from dyadlink.site.engine.client import EngineClient
from dyadlink.site.health.meters import StallDetector
from dyadlink.site.markers import EventDispatcher
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.streaming.audio.tracks import track_name
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import SiteHealth, StreamHealth
from dyadlink.streaming.peer import Peer
from dyadlink.sync.session_clock import SessionClock

STATUS_EVERY_S = 0.2
# The audio lanes are dialled on their own, and may come up this much after the link.
AUDIO_GRACE_S = 5.0
# So may the data of a site that has come back.
DATA_GRACE_S = 3.0
MAX_PROBLEMS = 50
MAX_WARNINGS = 5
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
MAX_DISK_LASTS_S = 1e9


class HealthReporter:
    def __init__(
        self,
        session: Session,
        site: str,
        view: View,
        monitor: SiteMonitor,
        recorder: Recorder,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._session = session
        self._site = site
        self._view = view
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self._monitor = monitor
        self._progress = StallDetector()
        self._warnings: deque[Notice] = deque(maxlen=MAX_WARNINGS)
        self._shown_s = -math.inf
        self._shown_problems: tuple[list[list[str]], list[Notice]] = ([], [])
        self._problems: deque[str] = deque(maxlen=MAX_PROBLEMS)
        self._their_problems: dict[str, list[Notice]] = {}
        self._audio_silent_s: dict[str, float] = {}
        self._away_s: dict[str, float] = {}
        self.health = SiteHealth()

    def follow(
        self,
        link: Link,
        amplifiers: Sequence[SiteAmplifier],
        audio: AudioClient,
        announcements: EventDispatcher,
        clocks: SiteClocks,
    ) -> None:
        self._link = link
        self._amplifiers = amplifiers
        self._clocks = clocks
        self._audio = audio
        self._announcements = announcements

    def step(self, waiting_for: list[str], analysis: EngineClient | None) -> None:
        now_s = now()
        # A problem does not wait for its turn, neither here nor on its way to the other sites.
        theirs = [peer.state.health.problems for peer in self._link.peers.values() if peer.state]
        problems = (theirs, self._notices.active())
        if now_s - self._shown_s >= STATUS_EVERY_S or problems != self._shown_problems:
            self._shown_s = now_s
            self._shown_problems = problems
            self._clocks.step(now_s)
            self.health = self._with_meters(self._measure(), now_s)
            for peer in self._link.peers.values():
                self._pass_on_problems(peer, now_s)
                self._watch_audio_port(peer, now_s)
            if analysis:
                self._watch_signals(analysis, now_s)
            self.pass_on_notices()
            status = self._status(waiting_for, analysis, now_s)
            self._view.show(status)
            self._monitor.show(status)
        self.pass_on_notices()

    def show_end(self) -> None:
        """The monitor's last word rests on how the other sites have ended."""
        self._monitor.show(self._status([], None, now()))

    def pass_on_notices(self) -> None:
        for notice in self._notices.drain():
            self._tell(notice, self._site)
            # An alarm that has cleared already goes to the other sites as a warning does.
            if notice.is_problem and notice not in self._notices.active():
                self._warnings.append(notice)

    def summary(self) -> dict[str, object]:
        """The `health` of `summary.json`."""
        self.pass_on_notices()
        report = self._audio.status
        health = msgspec.to_builtins(self._measure())
        return {
            "site": self._site,
            **{key: health[key] for key in SUMMARY_KEYS},
            **self._clocks.summary(),
            "complete": not self._notices.failed,
            "problems": list(self._problems),
            "worst_callback_s": report.worst_callback_s if report and report.rates else None,
        }

    def _tell(self, notice: Notice, site: str) -> None:
        self._monitor.tell(notice, site)
        shown = notice
        if site != self._site:
            shown = replace(notice, text=f"At {site}: {notice.text}")
        self._view.tell(shown)
        log_notice(shown)
        self._recorder.add_event(NoticeEvent.of(notice, shown.message))
        if notice.is_problem:
            self._problems.append(shown.message)

    def _measure(self) -> SiteHealth:
        streams = [amplifier.health() for amplifier in self._amplifiers]
        streams += [
            *self._audio.stream_health(),
            StreamHealth("markers", self._announcements.markers),
        ]
        health = SiteHealth(
            streams=streams,
            voices=self._audio.voice_health(),
            audio_is_open=self._audio.status is not None,
        )
        health = health.with_notices(self._notices.active()[:MAX_PROBLEMS], self._warnings)
        return self._clocks.fill_in(health, now())

    def _with_meters(self, health: SiteHealth, now_s: float) -> SiteHealth:
        session = self._session
        site = self._site
        levels = self._audio.levels
        span = self._clock.span
        alarms = self._notices.active()
        stalled = []
        if span and span.joined_s < self._clock.to_session(now_s) < span.stop_s:
            expected = [*session.sites[site].amplifiers, *session.sounds(site)]
            counts = {stream.name: stream.samples for stream in health.streams}
            stalled = self._progress.stalled(expected, counts, now_s)
            stalled += [
                f"markers from {alarm.subject}"
                for alarm in alarms
                if alarm.code is Code.MARKER_STREAM_MISSING
            ]
        # A file or a simulated voice is wholly silent between its turns.
        real = session.microphones(site) if session.sites[site].has_sound_card else {}
        lasts_s = self._recorder.forecast.lasts_s
        return replace(
            health,
            stalled=stalled,
            troubled=self._troubled(alarms),
            has_failed=self._notices.failed,
            levels=levels.peaks_db(now_s),
            dead_microphones=[
                name for name in real if levels.is_dead(track_name(Signal("spoken", name)), now_s)
            ],
            disk_free_bytes=self._recorder.forecast.free_bytes,
            disk_lasts_s=lasts_s and min(lasts_s, MAX_DISK_LASTS_S),
        )

    def _troubled(self, alarms: list[Notice]) -> list[Literal["disk", "sound"]]:
        """What the alarms put in doubt, for the monitor's two verdicts."""
        areas = {alarm.area for alarm in alarms}
        report = self._audio.status
        troubled: list[Literal["disk", "sound"]] = []
        if Area.DISK in areas:
            troubled.append("disk")
        # The audio process has a link of its own, whose alarms concern the sound too.
        if Area.AUDIO in areas or (report and report.has_alarms):
            troubled.append("sound")
        return troubled

    def _pass_on_problems(self, peer: Peer, now_s: float) -> None:
        if peer.state is not None and peer.is_up(now_s):
            problems = peer.state.health.notices(peer.name)
            known = self._their_problems.get(peer.name, [])
            self._their_problems[peer.name] = problems
            for notice in problems:
                if notice not in known:
                    self._tell(notice, peer.name)

    def _watch_audio_port(self, peer: Peer, now_s: float) -> None:
        report = self._audio.status
        name = peer.name
        is_open = peer.is_up(now_s) and peer.state is not None and peer.state.health.audio_is_open
        if report is None or name not in report.silent_sites or not is_open:
            self._audio_silent_s.pop(name, None)
            self._notices.clear_alarm(Code.AUDIO_PORT_CLOSED, subject=name)
        elif now_s - self._audio_silent_s.setdefault(name, now_s) > AUDIO_GRACE_S:
            listener = self._session.listener(self._site, name)
            assert listener is not None
            address = listener.address
            self._notices.raise_alarm(
                Code.AUDIO_PORT_CLOSED,
                f"The link to {name} is up but its audio is not.",
                f"Check that TCP port {address.port + 1} of {address.host} is open, as well as "
                f"{address.port}.",
                subject=name,
            )

    def _watch_signals(self, analysis: EngineClient, now_s: float) -> None:
        span = self._clock.span
        session_s = self._clock.to_session(now_s)
        if span is None or session_s >= span.stop_s:
            return
        late = {signal.participant for signal in analysis.late_signals(session_s)}
        for name, participant in self._session.participants.items():
            peer = self._link.peers.get(participant.site)
            hello = peer.hello if peer else self._link.hello
            files_end_s = span.start_s + ((hello and hello.length_s) or math.inf)
            if peer and (peer.has_changed or not (peer.session_id and peer.is_up(now_s))):
                self._away_s[name] = now_s
            is_explained = now_s - self._away_s.get(name, -math.inf) < DATA_GRACE_S
            if name not in late or is_explained or session_s > files_end_s:
                self._notices.clear_alarm(Code.DATA_LATE, participant=name)
            else:
                self._notices.raise_alarm(
                    Code.DATA_LATE,
                    f"Data of {name} are missing or too late, so values that need them are n/a.",
                    f"Check the devices and the network at {participant.site}.",
                    participant=name,
                )

    def _status(
        self, waiting_for: list[str], analysis: EngineClient | None, now_s: float
    ) -> Status:
        span = self._clock.span
        elapsed_s = None
        length_s = None
        if span:
            length_s = span.stop_s - span.start_s if math.isfinite(span.stop_s) else None
            elapsed_s = self._clock.to_session(now_s) - span.start_s
            elapsed_s = max(0.0, min(elapsed_s, length_s or math.inf))
        return Status(
            session=self._session.session.name,
            site=self._site,
            elapsed_s=elapsed_s,
            length_s=length_s,
            waiting_for=waiting_for,
            sites=[self._site_status(name, now_s) for name in self._session.sites],
            latest=analysis.latest(self._clock.to_session(now_s)) if analysis else None,
            controls=self._announcements.controls,
        )

    def _site_status(self, name: str, now_s: float) -> SiteStatus:
        peer = self._link.peers.get(name)
        if peer is None:
            return SiteStatus(name, self._link.state.phase, None, self.health)
        if peer.state is None or not (peer.is_up(now_s) or peer.has_ended):
            return SiteStatus(name, NOT_CONNECTED, None, SiteHealth())
        round_trip_s = peer.estimate.round_trip_s if peer.estimate else None
        return SiteStatus(name, peer.state.phase, round_trip_s, peer.state.health)
