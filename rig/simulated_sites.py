"""Sites with the real loop, life cycle, link and marker bus, on a simulated clock and network.

They all run in the test's thread, with no sockets, devices or child processes.
"""

import threading
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from dyadlink.config import agreed_settings, parse_session
from dyadlink.signals import ENVELOPE, Signal
from dyadlink.site.control.commands import ACTIONS, OperatorCommands
from dyadlink.site.control.early import EarlyControls
from dyadlink.site.control.marking import MARKING_ACTIONS, BadDataMarking
from dyadlink.site.control.pending import PendingControls
from dyadlink.site.control.router import CommandRouter
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.lifecycle.coordinated_stop import CoordinatedStop
from dyadlink.site.lifecycle.manual_start import ManualStart
from dyadlink.site.lifecycle.peer_alarms import PeerAlarms
from dyadlink.site.lifecycle.rejoin import SnapshotKeeper
from dyadlink.site.lifecycle.session_events import SessionEvents
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.loop import DaemonLoop, Phase
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import AtStart, Service, ServiceList
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.streaming.messages import Hello
from rig.notices import History
from rig.site_context import MemoryOutlet, site_context

# One iteration of every loop, and also the network's delay each way.
TICK_S = 0.02
SESSION = """
[session]
name = "simulated"
start = "{start}"
[sites.a]
audio = {{ device = "unused" }}
[sites.b]
[participants]
p1 = {{ site = "a" }}
p2 = {{ site = "b" }}
"""
PARTICIPANTS = {"a": "p1", "b": "p2"}
CHANNELS = ["F3", "F4", "C3", "C4", "T7", "T8", "O1", "O2"]


class World:
    """True time, the network, and the sites that are running."""

    def __init__(self, start="automatic", rest=""):
        self.session = parse_session(SESSION.format(start=start) + rest, Path("session.toml"))
        self.sites = {}
        self.is_connected = True
        self._n_ticks = 0
        self._in_flight = defaultdict(list)
        self._arrived = {}

    @property
    def time_s(self):
        return self._n_ticks * TICK_S

    def start(self, name, **options):
        """Starts a site's daemon. One that was running under that name is gone without a word."""
        self.sites[name] = SimulatedSite(self, name, **options)
        return self.sites[name]

    def crash(self, name):
        del self.sites[name]

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            self._tick()

    def run_until(self, condition, within_s=20):
        until_s = self.time_s + within_s
        while not condition():
            assert self.time_s < until_s, {name: site.told for name, site in self.sites.items()}
            self._tick()

    def run_into_session(self):
        """Until every site that is running has passed its first sample."""
        self.run_until(lambda: all(site.is_recording for site in self.sites.values()))

    def run_to_end(self, within_s=20):
        self.run_until(lambda: not self.sites, within_s)

    def send(self, sender, site, channel, payload):
        if self.is_connected:
            self._in_flight[site].append((sender, channel, payload))
        return self.is_connected

    def receive(self, site):
        return self._arrived.pop(site, [])

    def _tick(self):
        self._n_ticks += 1
        self._arrived = self._in_flight
        self._in_flight = defaultdict(list)
        for name, site in list(self.sites.items()):
            site.step()
            if site.loop.phase in (Phase.ENDED, Phase.CANCELLED):
                site.close()
                del self.sites[name]


class MemoryTransport:
    """In place of the link's sockets."""

    def __init__(self, world, session, site, keys, channels, notices):
        self._world = world
        self._site = site

    def send(self, site, channel, payload):
        return self._world.send(self._site, site, channel, payload)

    def receive(self, timeout_s):
        return self._world.receive(self._site)

    def wake(self):
        pass


class Device(Service):
    """A service whose `ready` and `drained` the test sets. `calls` names what was done to it."""

    ready = True
    drained = True

    def __init__(self):
        self.calls = []

    def open(self, stack):
        self.calls.append("open")
        stack.callback(self.calls.append, "close")

    def begin(self, start):
        self.calls.append("begin")

    def step(self, now_s):
        if self.calls[-1] != "step":
            self.calls.append("step")

    def end(self):
        self.calls.append("end")


class Engine(Service):
    """In place of the pipeline. `markers` are those that the engine would get."""

    def __init__(self, context, link, bus, start):
        self._bus = bus
        self._snapshots = SnapshotKeeper(context.session, context.site, link, start.snapshot)
        self.markers = []

    def step(self, now_s):
        self.markers += self._snapshots.update(self._bus.drain_markers(), self._bus.controls)


class SimulatedSite:
    """Its computer's clock is `ahead_s` ahead of true time."""

    def __init__(self, world, name, duration_s=None, ahead_s=1000.0, settings=None, channels=()):
        session = world.session
        self.ahead_s = ahead_s
        context = site_context(session, name, None, duration_s, lambda: world.time_s + ahead_s)
        self.context = context
        self.recorder = context.recorder
        self.stop = threading.Event()
        self._history = History(context.notices)
        self._stack = ExitStack()
        self.services = services = ServiceList(self._stack)

        self.markers = MarkerBus(context, MemoryOutlet())
        callbacks = LinkCallbacks(self.markers.record, lambda _: None, lambda *_: None)
        self.link = link = Link(
            session,
            name,
            None,
            context.instance_id,
            context.clock,
            callbacks,
            context.notices,
            channels,
            now=context.now,
            make_transport=partial(MemoryTransport, world),
        )
        self._stack.callback(link.send_state)  # as the link does when it is closed
        self.pending = PendingControls(link)
        self.markers.subscribe_to_published(self.pending.broadcast)
        self.device = services.open(Device())
        layout = {Signal("spoken", PARTICIPANTS[name]): ENVELOPE}
        settings = agreed_settings(session) | (settings or {})
        link.introduce(Hello(context.instance_id, settings, list(layout.items()), True, None))

        manual_start = ManualStart(context, link, session.session.start == "manual")
        self.lifecycle = SessionLifecycle(context, link, manual_start, layout)
        stop = services.open(CoordinatedStop(context, link, self.markers, self.lifecycle))
        services.open(PeerAlarms(context, link))
        services.open(SessionEvents(context, unix_s=float))
        self.engine = services.open(AtStart(partial(Engine, context, link, self.markers)))
        self._commands = CommandRouter(name)
        self._commands.register(["start"], manual_start.execute)
        self._commands.register(["stop"], stop.execute)
        self._commands.register(ACTIONS, OperatorCommands(context, link, self.markers).execute)
        self.marking = BadDataMarking(context, {PARTICIPANTS[name]: CHANNELS})
        self._commands.register(MARKING_ACTIONS, self.marking.execute)
        services.open(EarlyControls(context, link, self.markers))
        self.loop = DaemonLoop(context, services, self.lifecycle, self.stop)

    @property
    def span(self):
        return self.context.clock.span

    @property
    def is_recording(self):
        return self.span is not None and self.context.session_now() >= self.span.joined_s

    @property
    def told(self):
        """Every notice so far."""
        return self._history()

    @property
    def marker_texts(self):
        return [marker.text for marker in self.recorder.markers]

    def command(self, action, subject="", **fields):
        return self._commands.execute(ControlRequest(action, subject, **fields))

    def step(self):
        self.link.step()
        self.loop.step()

    def close(self):
        self._stack.close()
