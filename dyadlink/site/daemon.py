"""A site's daemon: a list of services, which `open_site` builds and one loop steps.

The way of the data, with the thread that does each part in brackets:

    EEG, MEG   device ─ SiteAmplifier ─► LSL, recorder, pipeline        (the amplifier's thread)
    audio      audio interface ─ audio process ◄═► peers                (the audio process)
               audio process ─ AudioService ─► LSL, recorder, pipeline  (main)
    pipeline   own signals ─ 128 Hz grid ─► recorder, link, engine      (main)
               peers' grid, from the link ─► recorder, LSL, engine      (main)
               engine process ─► results, LSL, OSC, monitor
    markers    LSL, trigger channels, stimuli, operator ─► MarkerBus    (the thread that has one)
               peers' markers, from the link ─► MarkerBus               (the link's thread)
               MarkerBus ─► trigger box, LSL, recorder, pipeline; and then our own ─► link

`service.py` has the life cycle of a service, and `loop.py` the loop. What a site is run for, a
conversation or a calibration, is an `Activity`, which adds channels and services of its own.
"""

import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from threadpoolctl import threadpool_limits

from dyadlink.acquisition.outlets import MarkerOutlet
from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.status import View
from dyadlink.notices import Code, Notices
from dyadlink.recording.disk.paths import claim_results
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.runtime.console import ending_with_console
from dyadlink.runtime.log import site_log
from dyadlink.runtime.lsl_settings import silence_liblsl
from dyadlink.runtime.priority import ahead_of_other_programs, no_long_collections
from dyadlink.runtime.threads import reporting_thread_crashes
from dyadlink.signals import GridBlock
from dyadlink.site.activity import Activity, SiteParts
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.control_log import ControlLog
from dyadlink.site.audio.service import AudioService
from dyadlink.site.clocks.probes import ProbeRecorder
from dyadlink.site.clocks.service import SiteClocks
from dyadlink.site.control.commands import ACTIONS, OperatorCommands
from dyadlink.site.control.early import EarlyControls
from dyadlink.site.control.local import LocalCommands
from dyadlink.site.control.marking import MARKING_ACTIONS, BadDataMarking
from dyadlink.site.control.pending import PendingControls
from dyadlink.site.control.router import CommandRouter
from dyadlink.site.control.server import ControlServer
from dyadlink.site.engine.service import EngineService, EngineWait
from dyadlink.site.health.alarms import AudioPortAlarms, LateDataAlarms
from dyadlink.site.health.meters import HealthMeter
from dyadlink.site.health.notices import NoticeForwarder
from dyadlink.site.health.reporter import HealthReporter
from dyadlink.site.health.status import StatusBuilder
from dyadlink.site.lifecycle.coordinated_stop import CoordinatedStop
from dyadlink.site.lifecycle.hello import make_hello
from dyadlink.site.lifecycle.manual_start import ManualStart
from dyadlink.site.lifecycle.peer_alarms import PeerAlarms
from dyadlink.site.lifecycle.session_events import SessionEvents
from dyadlink.site.lifecycle.single_run import only_run
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.loop import DaemonLoop
from dyadlink.site.markers import LslMarkerInput, MarkerBus, marker_stream_name
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.site.options import RunOptions
from dyadlink.site.pipeline import PipelineInputs, SignalPipeline
from dyadlink.site.service import AtStart, ServiceList, SiteContext
from dyadlink.site.triggers.service import SiteTriggers
from dyadlink.streaming.audio.tracks import own_tracks
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.sync.session_clock import SessionClock

Outcome = TypeVar("Outcome")

# Bounds what the peers can make this site hold between two iterations of the loop.
MAX_RECEIVED_BLOCKS = 1000
# A marker waits no longer than this for the interpreter lock.
SWITCH_INTERVAL_S = 0.0001


@dataclass(frozen=True)
class RunResult(Generic[Outcome]):
    """What a site's run has left. `outcome` is its activity's.

    `failed` says that a part of the site broke down, so that the files lack that part's data.
    """

    recording: Path
    results: Path
    seconds: float
    failed: bool
    outcome: Outcome


@dataclass(frozen=True)
class OperatorInterface:
    """What connects a site with its operator. It is opened first, and closed after the files."""

    view: View
    monitor: SiteMonitor
    forwarder: NoticeForwarder
    commands: CommandRouter
    stop: threading.Event


@dataclass(frozen=True)
class OpenSite(Generic[Outcome]):
    """A site whose services are all open."""

    loop: DaemonLoop
    activity: Activity[Outcome]
    parts: SiteParts
    pipeline: AtStart[SignalPipeline]
    health: HealthReporter


def run_site(
    options: RunOptions,
    make_activity: Callable[[SiteContext, MarkerBus], Activity[Outcome]],
    view: View,
    stop: threading.Event,
    on_open: Callable[[], None] = lambda: None,
    listen_socket: ListenSocket | None = None,
) -> RunResult[Outcome] | None:
    """Runs one site until its time is up or `stop` is set. Returns None if it never started.

    `on_open` is called once every service is open. With a `listen_socket`, the site has a monitor.
    """
    if stop.is_set():
        return None
    with ExitStack() as stack:
        context, operator = _open_context(options, view, stop, listen_socket, stack)
        try:
            site = open_site(context, operator, make_activity, stack)
        except InterruptedError:  # stopped while looking for an amplifier
            return None
        if not stop.is_set():
            on_open()
        if not site.loop.wait_for_start():
            return None
        with no_long_collections(), ahead_of_other_programs():
            site.loop.run_to_end()
            context.recorder.flush()  # so that the summary's counts are final
            assert site.pipeline.service is not None
            site.pipeline.service.finish(site.health.summary())
        results = site.pipeline.service.engine.folder
        outcome = site.activity.conclude(site.parts, site.health, results, stop)
    seconds = context.span.stop_s - context.span.joined_s
    return RunResult(context.recorder.path, results, seconds, context.notices.failed, outcome)


def open_site(
    context: SiteContext,
    operator: OperatorInterface,
    make_activity: Callable[[SiteContext, MarkerBus], Activity[Outcome]],
    stack: ExitStack,
) -> OpenSite[Outcome]:
    """Opens the services in the order in which they are stepped. `stack` closes them in reverse."""
    session = context.session
    site = context.site
    stack.enter_context(only_run(context.options))
    services = ServiceList(stack)
    results = _claim_results(context, stack)
    markers = MarkerBus(context, MarkerOutlet(marker_stream_name(site)))
    activity = services.open(make_activity(context, markers))
    needs = activity.needs

    # The child processes come early, because they take seconds to start.
    engine = services.open(EngineService(context, results))
    audio = services.open(AudioService(context, markers, needs.audio_insert))
    markers.subscribe_to_controls(audio.client.control)
    services.open(ControlLog(context, markers))

    # The link comes before the devices, so that the peers see what this site is waiting for.
    received: deque[GridBlock] = deque(maxlen=MAX_RECEIVED_BLOCKS)
    callbacks = LinkCallbacks(markers.record, received.append, ProbeRecorder(context).add)
    link = Link(
        session,
        site,
        context.options.keys,
        context.instance_id,
        context.clock,
        callbacks,
        context.notices,
        needs.channels,
        now=context.now,
    )
    stack.enter_context(link)
    pending = PendingControls(link)
    markers.subscribe_to_published(pending.broadcast)
    clocks = services.open(SiteClocks(context, link))

    # Data in: markers from LSL, the amplifiers, and their trigger channels.
    services.open(LslMarkerInput(context, markers))
    amplifiers = [
        services.open(SiteAmplifier.of(context, name, operator.stop))
        for name in session.sites[site].amplifiers
    ]
    triggers = SiteTriggers(context, markers, amplifiers, clocks.unix_s, needs.checks_delays)
    services.open(triggers)
    markers.subscribe_to_events(triggers.send)
    layouts = {amplifier.name: amplifier.layout for amplifier in amplifiers}
    grid = open_site_grid(session, site, layouts, own_tracks(session, site), context.notices)

    # Starting and stopping together with the peers.
    hello = make_hello(
        session,
        site,
        context.instance_id,
        amplifiers,
        grid.layout,
        needs.settings,
        needs.copied_amplifiers,
    )
    link.introduce(hello)
    manual_start = ManualStart(context, link, needs.starts_manually)
    lifecycle = SessionLifecycle(context, link, manual_start, grid.layout)
    coordinated_stop = services.open(CoordinatedStop(context, link, markers, lifecycle))
    services.open(EngineWait(context, engine, link))
    services.open(PeerAlarms(context, link))
    services.open(SessionEvents(context, clocks.unix_s))

    # Data through: onto the grid, to the peers, and with theirs through the engine.
    inputs = PipelineInputs(amplifiers, audio, received, markers)
    monitor = operator.monitor
    pipeline = AtStart(partial(SignalPipeline, context, inputs, grid, link, engine, monitor))
    services.open(pipeline)

    commands = operator.commands
    forwarder = operator.forwarder
    marking = BadDataMarking.of(context, layouts)
    parts = SiteParts(
        link, amplifiers, audio, triggers, lifecycle, commands, monitor, clocks, marking, forwarder
    )
    for service in activity.services(parts):
        services.open(service)

    # The operator: commands in, and health out.
    commands.register(["start"], manual_start.execute)
    commands.register(["stop"], coordinated_stop.execute)
    commands.register(ACTIONS, OperatorCommands(context, link, markers).execute)
    commands.register(MARKING_ACTIONS, marking.execute)
    services.open(EarlyControls(context, link, markers))
    services.open(AudioPortAlarms(context, link, audio.client))
    services.open(LateDataAlarms(context, link, pipeline))
    meter = HealthMeter(context, amplifiers, audio.client, markers, clocks)
    status = StatusBuilder(context, link, lifecycle, pipeline, markers, pending, marking)
    health = HealthReporter(context, link, meter, status, forwarder, operator.view, monitor)
    services.open(health)

    loop = DaemonLoop(context, services, lifecycle, operator.stop)
    return OpenSite(loop, activity, parts, pipeline, health)


def _open_context(
    options: RunOptions,
    view: View,
    stop: threading.Event,
    listen_socket: ListenSocket | None,
    stack: ExitStack,
) -> tuple[SiteContext, OperatorInterface]:
    """Opens what outlasts every service: the log, the monitor, the commands and the recorder."""
    session = options.session
    site = options.site
    stack.enter_context(site_log(options.output, site))
    silence_liblsl()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    notices = Notices(site)
    clock = SessionClock(is_reference=not session.peers(site))
    commands = CommandRouter(site)
    monitor = SiteMonitor(session, site, listen_socket, commands.execute, stop, clock, notices)
    forwarder = NoticeForwarder(site, notices, view, monitor)

    stack.callback(forwarder.forward)  # what closing the files has to report
    stack.enter_context(reporting_thread_crashes(notices.add))
    stack.enter_context(threadpool_limits(1))
    stack.enter_context(monitor)
    # Closing can wait long for a disk, and the operator is told of that meanwhile.
    recorder = Recorder(
        options.output, site, clock, notices, forwarder.forward, options.has_operator
    )
    forwarder.subscribe(recorder.add_event)
    local_commands = LocalCommands(recorder, clock, stop, commands.execute)
    stack.enter_context(ControlServer(site, local_commands.execute, notices))
    stop_for_console = partial(_stop_for_console, notices, stop)
    stack.enter_context(ending_with_console(stop_for_console, recorder.close_at_once))
    monitor.show_folder(recorder.path.parent)
    stack.callback(lambda: monitor.show_folder(recorder.path.parent))  # it may have moved
    stack.enter_context(recorder)
    stack.callback(forwarder.forward)  # what closing the services has to report is recorded
    if options.calibrated:
        notices.info(Code.CALIBRATION_APPLIED, options.calibrated.text)

    context = SiteContext(options, uuid.uuid4().hex, now, clock, notices, recorder)
    return context, OperatorInterface(view, monitor, forwarder, commands, stop)


def _stop_for_console(notices: Notices, stop: threading.Event) -> None:
    notices.warning(
        Code.CONSOLE_CLOSED,
        "This site's terminal window was closed, and Windows ends the site with it.",
        "Run the same command again to rejoin the session.",
    )
    stop.set()


def _claim_results(context: SiteContext, stack: ExitStack) -> Path:
    """Makes the folder for the results, which is removed again if the session never starts."""
    results = claim_results(context.options.output, context.recorder.path.stem)

    def remove_if_unused() -> None:
        if context.clock.span is None:
            with suppress(OSError):  # somebody may have moved it, or put a file in it
                results.rmdir()

    stack.callback(remove_if_unused)
    return results
