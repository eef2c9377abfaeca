"""A site's daemon. `_Daemon._turn` is the whole way of the data."""

import contextlib
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from dyadlink.acquisition.markers import MarkerSources
from dyadlink.acquisition.simulated_markers import SimulatedMarkers
from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.analysis_online.site_grid import merge_layouts
from dyadlink.config.trf import WITH_WEIGHTS
from dyadlink.errors import DyadlinkError
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.status import View
from dyadlink.notices import Code, Notices
from dyadlink.recording.disk.paths import claim_results
from dyadlink.recording.events import Ended, Started
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.runtime.log import site_log
from dyadlink.runtime.priority import ahead_of_other_programs, no_long_collections
from dyadlink.runtime.threads import drain, reporting_thread_crashes
from dyadlink.signals import GridBlock
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.client import AudioClient, TrackBlock
from dyadlink.site.clocks.service import SiteClocks
from dyadlink.site.control.commands import Commands
from dyadlink.site.control.server import ControlServer
from dyadlink.site.engine import process
from dyadlink.site.engine.client import EngineClient
from dyadlink.site.health.reporter import HealthReporter
from dyadlink.site.lifecycle.coordinated_stop import CoordinatedStop
from dyadlink.site.lifecycle.hello import make_hello
from dyadlink.site.lifecycle.manual_start import ManualStart
from dyadlink.site.lifecycle.rejoin import SnapshotKeeper
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.markers import EventDispatcher
from dyadlink.site.monitor.charts import ChartForwarder
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.site.monitor.protocol import ProtocolForwarder
from dyadlink.site.options import RunOptions
from dyadlink.site.protocol import ProtocolRunner
from dyadlink.site.sharing.grid import GridStreams
from dyadlink.site.sharing.policy import shared_health, why_no_values
from dyadlink.site.sharing.raw_sender import RawDataSharing
from dyadlink.site.triggers.service import SiteTriggers
from dyadlink.streaming.audio import tracks
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.streaming.messages import SiteHealth
from dyadlink.sync.session_clock import RunInterval, SessionClock

if TYPE_CHECKING:
    from dyadlink.calibration.activity import CalibrationRun

TURN_S = 0.02
# After the stop: how long the last sound takes to come, and the most that anything is awaited.
LAST_SOUND_S = 0.3
LAST_DATA_S = 2.5
# Bounds what other sites can make this one hold between two turns.
MAX_RECEIVED_BLOCKS = 1000
# A marker waits no longer than this for the interpreter lock.
SWITCH_INTERVAL_S = 0.0001


@dataclass(frozen=True)
class RunResult:
    """`failed` says that some part of the site broke down, and the files lack its share."""

    recording: Path
    results: Path
    seconds: float
    failed: bool


def run_site(
    order: RunOptions,
    view: View,
    stop: threading.Event,
    on_open: Callable[[], None] = lambda: None,
    script: "CalibrationRun | None" = None,
    door: ListenSocket | None = None,
) -> RunResult | None:
    """Runs one site until its time is up or `stop` is set. None if the session never started.

    With a `script`, the session is a calibration. With a `door`, it has a monitor.
    """
    if stop.is_set():
        return None
    with site_log(order.output, order.site):
        return _run(order, view, stop, on_open, script, door)


def _run(
    order: RunOptions,
    view: View,
    stop: threading.Event,
    on_open: Callable[[], None],
    script: "CalibrationRun | None",
    door: ListenSocket | None,
) -> RunResult | None:
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    daemon = _Daemon(order, view, script, door, stop)
    try:
        with (
            reporting_thread_crashes(daemon.notices.add),
            threadpool_limits(1),
            daemon.monitor,
            contextlib.ExitStack() as stack,
        ):
            stack.callback(daemon.reporter.pass_on_notices)
            try:
                daemon.open(stack, stop)
            except InterruptedError:  # stopped while looking for an amplifier
                return None
            if not stop.is_set():
                on_open()
            span = daemon.wait_for_start(stop)
            if span is None:
                return None
            daemon.begin(span, stack)
            with no_long_collections(), ahead_of_other_programs():
                span = daemon.record(stop)
            if script:
                script.conclude(daemon.results, daemon.reporter, stop)
    finally:
        daemon.reporter.pass_on_notices()
    seconds = span.stop_s - span.joined_s
    return RunResult(daemon.recorder.path, daemon.results, seconds, daemon.notices.failed)


class _Daemon:
    def __init__(
        self,
        order: RunOptions,
        view: View,
        script: "CalibrationRun | None",
        door: ListenSocket | None,
        stop: threading.Event,
    ) -> None:
        self._script = script
        self._order = order
        self._session = order.session
        self._site = order.site
        self.notices = Notices(order.site)
        self._clock = SessionClock(is_reference=not order.session.peers(order.site))
        self._received: deque[GridBlock] = deque(maxlen=MAX_RECEIVED_BLOCKS)
        self.recorder = Recorder(order.output, order.site, self._clock, self.notices)
        self.monitor = SiteMonitor(order.session, order.site, door, stop, self._clock, self.notices)
        self.reporter = HealthReporter(
            order.session, order.site, view, self.monitor, self.recorder, self._clock, self.notices
        )
        self.recorder.patience.meanwhile = self.reporter.pass_on_notices

    def open(self, stack: contextlib.ExitStack, stop: threading.Event) -> None:
        """Starts every part. They are closed in the reverse order, and the recorder last."""
        session = self._session
        site = self._site
        keys = self._order.keys
        recorder = self.recorder
        clock = self._clock
        notices = self.notices
        stack.enter_context(recorder)
        if self._order.calibrated:
            notices.info(Code.CALIBRATION_APPLIED, self._order.calibrated.text)
        self.results = claim_results(self._order.output, recorder.path.stem)
        stack.callback(lambda: None if clock.span else self.results.rmdir())
        self._engine = stack.enter_context(process.supervised(session.analysis, notices))
        script = self._script
        insert, asked = (script.insert, script.settings) if script else (None, None)
        self._audio = stack.enter_context(
            AudioClient(session, site, keys, recorder, clock, notices, insert)
        )
        self.monitor.open()
        self._triggers = SiteTriggers(session, site, recorder, clock, notices)
        self._announcements = EventDispatcher(
            session, site, recorder, self._audio.control, self._triggers.send, clock, notices
        )
        self._copies = RawDataSharing(session, site, recorder, clock, notices)
        side_lines = script.open(stack, recorder, clock, notices) if script else self._copies
        clocks = stack.enter_context(SiteClocks(session, site, recorder, clock, notices))
        self._clocks = clocks
        listeners = LinkCallbacks(
            self._announcements.take, self._received.append, clocks.take_probe
        )
        run = uuid.uuid4().hex
        self._link = link = stack.enter_context(
            Link(session, site, keys, run, clock, listeners, notices, side_lines)
        )
        clocks.follow(link)
        manual = ManualStart(session.session.start == "manual" and not script, site, link, notices)
        duration_s = self._order.duration_s
        self._conductor = SessionLifecycle(session, site, duration_s, manual, link, clock, notices)
        self._markers = stack.enter_context(
            MarkerSources(site, session.sites[site].markers, link.broadcast, clock, notices)
        )
        self._amplifiers = [
            stack.enter_context(SiteAmplifier(session, site, name, recorder, clock, notices, stop))
            for name in session.sites[site].amplifiers
        ]
        self._triggers.open(stack, self._amplifiers, clocks.unix_s, judges_delay=not script)
        layouts = {amplifier.name: amplifier.layout for amplifier in self._amplifiers}
        self._grid = open_site_grid(
            session, site, layouts, tracks.own_tracks(session, site), notices
        )
        if script:
            script.follow(link, self._amplifiers)
        else:
            stack.enter_context(self._copies.follow(link, self._amplifiers))
        link.hello = make_hello(session, site, run, self._amplifiers, self._grid.layout, asked)
        self._joint_stop = CoordinatedStop(
            session, site, link, self._conductor.stop_now, clock, notices
        )
        others = {"start": manual.obey, "stop": self._joint_stop.obey}
        self._protocol: ProtocolRunner | None = None
        if session.protocol and not script:
            self._protocol = stack.enter_context(
                ProtocolRunner(
                    session, site, link, self._announcements, self._triggers.send, clock, notices
                )
            )
            others["protocol"] = self._protocol.obey
            self._protocol_line = ProtocolForwarder(self.monitor, session, site, clock)
        commands = Commands(session, site, link, clock, others)
        stack.enter_context(ControlServer(site, commands.obey, notices))
        self.monitor.obey = commands.obey
        self.reporter.follow(link, self._amplifiers, self._audio, self._announcements, clocks)

    def wait_for_start(self, stop: threading.Event) -> RunInterval | None:
        script = self._script
        while self._clock.span is None and not stop.wait(TURN_S):
            self._audio.collect()
            self._engine.receive()
            if self.notices.failed:
                raise DyadlinkError("The session was not started, and nothing was recorded.")
            parts = [self._audio, self._markers, *(a.feed for a in self._amplifiers)]
            is_ready = all(part.ready for part in parts) and (not script or script.ready)
            is_ready &= self._audio.reaches_all or self._conductor.is_late(now())
            self._conductor.step(now(), is_ready, self._shared_health())
            self.reporter.step(self._conductor.waiting_for(now()), None)
        return self._clock.span

    def begin(self, span: RunInterval, stack: contextlib.ExitStack) -> None:
        session = self._session
        site = self._site
        clock = self._clock
        if self._script:
            self._script.begin(span)
        self._audio.collect()  # tells the audio process at once
        others = [peer.layout for peer in self._link.peers.values()]
        layout = merge_layouts(session, [self._grid.layout, *others])
        assert self._conductor.start is not None
        started = Started(
            session_id=self._conductor.start.session_id,
            name=session.session.name,
            site=site,
            start_s=span.start_s,
            joined_s=span.joined_s,
            unix_time_s=self._clocks.unix_s(clock.to_local(span.start_s)),
            analysis=session.analysis.model_dump(context=WITH_WEIGHTS),
            signals=list(layout.items()),
            session_file=self._order.session_text,
        )
        self.recorder.add_event(started, clock.to_local(span.joined_s))
        self._streams = GridStreams(site, layout, self._grid.layout, self.recorder, clock)
        self._analysis = stack.enter_context(
            EngineClient(
                session, site, layout, span, self._engine, self.results, clock, self.notices
            )
        )
        self._charts = ChartForwarder(self.monitor, session.analysis, layout, span.start_s)
        self._recaps = SnapshotKeeper(session, site, self._link, self._conductor.recap)
        self._simulated = SimulatedMarkers(session, site, span)
        joined = span.joined_s - span.start_s
        began = f"Joined the session at {joined:g} s" if joined else "The session has started"
        self.notices.info(Code.SESSION_STARTED, f"{began}. Recording to {self.recorder.path}.")
        for name, sentence in why_no_values(session, site).items():
            self.notices.info(Code.PARTICIPANT_NOT_SHARED, sentence, participant=name)
        if calibrated := self._order.calibrated:
            self.recorder.add_event(calibrated)
        if self._protocol:
            self._protocol.begin(self._conductor.start, span)

    def record(self, stop: threading.Event) -> RunInterval:
        """Runs to the stop, gathers what is still on its way, and writes the results."""
        while (past_s := self._turn(self._audio.collect(), stop)) < LAST_SOUND_S:
            time.sleep(TURN_S)
        self._turn(self._audio.finish(), stop, is_last_sound=True)
        span = self._clock.span
        assert span is not None
        while past_s < LAST_DATA_S and not (
            all(amplifier.feed.finished for amplifier in self._amplifiers)
            and self._analysis.is_complete(span.stop_s)
            and self._copies.are_delivered
        ):
            time.sleep(TURN_S)
            past_s = self._turn([], stop)
        for marker in self._triggers.received():
            self._link.broadcast(marker)
        self._conductor.say_ended()
        until_s = now() + LAST_DATA_S
        while now() < until_s and not self._conductor.others_are_served(now()):
            time.sleep(TURN_S)
        self._conductor.report_undelivered()
        self.reporter.show_end()
        self.recorder.add_event(Ended(span.stop_s), self._clock.to_local(span.stop_s))
        self.recorder.flush()
        self._pass_on_markers()
        self._analysis.finish(span.stop_s, self.reporter.summary())
        return span

    def _shared_health(self) -> SiteHealth:
        return shared_health(self._session, self._site, self.reporter.health)

    def _turn(
        self, sounds: list[TrackBlock], stop: threading.Event, is_last_sound: bool = False
    ) -> float:
        """Moves everything one step along. Gives the time since the stop."""
        if stop.is_set() or (self._script and self._script.is_abandoned):
            self._conductor.stop_now(now())
        span = self._clock.span
        now_s = self._clock.to_session(now())
        assert span is not None

        # This site's signals, already recorded and on LSL, go onto the grid and to the others.
        own = [block for piece in sounds for block in self._grid.push_audio(*piece)]
        own += self._grid.finish_audio() if is_last_sound else []
        for amplifier in self._amplifiers:
            for block in drain(amplifier.grid_queue):
                if block is None:
                    own += self._grid.finish_brain(amplifier.name)
                else:
                    own += self._grid.push_brain(amplifier.name, block)
        own = self._streams.file(own, span, now_s)
        self._link.share(own)

        # With theirs, they go through the engine to the results.
        self._analysis.add_blocks(own + self._streams.file(drain(self._received), span, now_s))
        self._pass_on_markers()
        self._analysis.step(now_s, span.stop_s)
        self._charts.step(self._analysis, self._grid.drain_uncleaned())

        # Markers go to every site, and there to LSL, the recording and the trigger box.
        markers = drain(self._audio.markers) + self._triggers.received()
        if self._script:
            self._script.hear(sounds)
        else:
            markers += self._simulated.until(min(now_s, span.stop_s))
        for marker in markers:
            self._link.broadcast(marker)
        if self._protocol:
            self._protocol.share()
            self._protocol_line.step(self._protocol.course, span.start_s)
        self._joint_stop.step()
        self._conductor.step(now(), True, self._shared_health())
        self.reporter.step([], self._analysis)
        return now_s - span.stop_s

    def _pass_on_markers(self) -> None:
        markers = drain(self._announcements.for_the_engine)
        for marker in markers:
            self.monitor.mark(marker)
        self._analysis.add_markers(self._recaps.step(markers, self._announcements.controls))
