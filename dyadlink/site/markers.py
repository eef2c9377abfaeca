"""The marker bus, through which every marker and audio control of a session passes, and its inputs.

An event is recorded at this site first, in the thread that brings it. Only then does the link get
it, so a site's own recording, trigger box and LSL stream never depend on the link.
"""

import threading
from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import ExitStack

from dyadlink.acquisition.markers import MarkerSources
from dyadlink.acquisition.outlets import MarkerOutlet
from dyadlink.acquisition.simulated_markers import SimulatedMarkers
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.runtime.threads import drain
from dyadlink.signals import SessionMarker
from dyadlink.site.service import Service, SessionStart, SiteContext
from dyadlink.streaming.audio.routing import Routing
from dyadlink.streaming.messages import Control, SessionEvent
from dyadlink.text import as_it_looks, quote

# Two copies of one marker arrive within an outage of each other, and the link holds this many.
MAX_REMEMBERED = 100_000
# A stimulus that is later than this would fall into another trial.
MAX_PLAY_LATE_S = 1.0


def marker_stream_name(site: str) -> str:
    """Returns the name of the LSL stream on which `site` publishes every site's markers."""
    return f"{site} markers"


class MarkerBus:
    """Takes markers and controls to the trigger box, LSL, the recorder, the audio and the link.

    Any thread may call it. A lock gives all destinations the events in one order. Subscribers are
    called with that lock held, so they only queue the event. `n_markers` counts those recorded,
    and `created_s` is a local time just after `outlet` was made.
    """

    def __init__(self, context: SiteContext, outlet: MarkerOutlet) -> None:
        self._context = context
        self._outlet = outlet
        self._lock = threading.Lock()
        self._routing = Routing(context.session)
        self._fingerprints: OrderedDict[str, None] = OrderedDict()
        self._undrained: deque[SessionMarker] = deque(maxlen=MAX_REMEMBERED)
        self._control_subscribers: list[Callable[[Control], None]] = []
        self._event_subscribers: list[Callable[[SessionEvent], None]] = []
        self._published_subscribers: list[Callable[[SessionEvent], None]] = []
        self.n_markers = 0
        self.created_s = context.now()

    def subscribe_to_controls(self, subscriber: Callable[[Control], None]) -> None:
        """It gets every site's valid controls."""
        self._control_subscribers.append(subscriber)

    def subscribe_to_events(self, subscriber: Callable[[SessionEvent], None]) -> None:
        """It gets every site's markers and valid controls, ahead of LSL and the recorder."""
        self._event_subscribers.append(subscriber)

    def subscribe_to_published(self, subscriber: Callable[[SessionEvent], None]) -> None:
        """It gets what is given to `publish`, after that has been recorded."""
        self._published_subscribers.append(subscriber)

    def publish(self, event: SessionEvent) -> None:
        """Records an event that arose at this site, and then has it sent to the peers."""
        with self._lock:
            self._record(event)
            for subscriber in self._published_subscribers:
                subscriber(event)

    def record(self, event: SessionEvent) -> None:
        """Records an event that is not sent on: a peer's, or one that every site makes itself."""
        with self._lock:
            self._record(event)

    def record_cue(self, marker: SessionMarker) -> None:
        """Records a protocol's marker, whose trigger pulse was scheduled ahead of it.

        One from before this site joined is stored, but is not published on LSL.
        """
        span = self._context.clock.span
        is_live = span is not None and marker.time_s >= span.joined_s
        with self._lock:
            if is_live:
                self._push_to_lsl(marker)
            self._store(marker)

    def drain_markers(self) -> list[SessionMarker]:
        """Removes and returns the markers that have been recorded since the last call."""
        return drain(self._undrained)

    @property
    def controls(self) -> list[Control]:
        """The controls that are in force."""
        return list(self._routing.controls.values())

    def _record(self, event: SessionEvent) -> None:
        if isinstance(event, SessionMarker):
            self._record_marker(event)
        else:
            self._apply_control(event)

    def _record_marker(self, marker: SessionMarker) -> None:
        if self._is_duplicate(marker):
            return
        for subscriber in self._event_subscribers:
            subscriber(marker)
        self._push_to_lsl(marker)
        self._store(marker)

    def _is_duplicate(self, marker: SessionMarker) -> bool:
        """Two sites, or two inlets of one, can read the same marker from LSL."""
        if not marker.fingerprint:
            return False
        if marker.fingerprint in self._fingerprints:
            return True
        self._fingerprints[marker.fingerprint] = None
        if len(self._fingerprints) > MAX_REMEMBERED:
            self._fingerprints.popitem(last=False)
        return False

    def _push_to_lsl(self, marker: SessionMarker) -> None:
        self._outlet.push(marker.text, self._context.clock.to_local(marker.time_s))

    def _store(self, marker: SessionMarker) -> None:
        self._context.recorder.add_marker(marker)
        self._undrained.append(marker)
        self.n_markers += 1

    def _apply_control(self, unchecked: Control) -> None:
        notices = self._context.notices
        try:
            control = self._routing.validate(unchecked)
        except DyadlinkError as error:
            notices.warning(
                Code.CONTROL_IGNORED, f"A control from another site was ignored: {error}"
            )
            return
        if control.action == "play":
            late_s = self._context.session_now() - control.time_s
            if late_s > MAX_PLAY_LATE_S:
                notices.warning(
                    Code.STIMULUS_NOT_PLAYED,
                    f"Stimulus {quote(control.subject)} was not played here, because the command "
                    f"arrived {late_s:.0f} s late.",
                    "Play it again now that the link is back.",
                    subject=control.subject,
                )
                return
        else:
            self._routing.apply(control)
        for subscriber in [*self._control_subscribers, *self._event_subscribers]:
            subscriber(control)


class LslMarkerInput(Service):
    """Publishes the markers that the lab's own programs send on LSL, from a thread for each."""

    def __init__(self, context: SiteContext, markers: MarkerBus) -> None:
        names = _streams_to_read(context)
        self._sources = MarkerSources(
            context.site, names, markers.publish, context.clock, context.notices
        )

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self._sources)

    @property
    def ready(self) -> bool:
        return self._sources.ready


def _streams_to_read(context: SiteContext) -> tuple[str, ...] | None:
    """Returns the site's `markers`, less the session's own streams, which would feed it back."""
    names = context.session.sites[context.site].markers
    if names is None:
        return None
    ours = {as_it_looks(marker_stream_name(site)) for site in context.session.sites}
    for name in names:
        if as_it_looks(name) in ours:
            context.notices.warning(
                Code.MARKER_STREAM_IGNORED,
                f"The marker stream {quote(name)} is not read: it has this session's own markers, "
                "which would go round for ever.",
                "Remove it from markers in the session file.",
                subject=name,
            )
    return tuple(name for name in names if as_it_looks(name) not in ours)


class SimulatedMarkerInput(Service):
    """Publishes what the simulated dyad does, at a site that simulates a part of it."""

    def __init__(self, context: SiteContext, markers: MarkerBus, start: SessionStart) -> None:
        self._context = context
        self._markers = markers
        self._simulated = SimulatedMarkers(context.session, context.site, start.span)

    def step(self, now_s: float) -> None:
        until_s = min(self._context.clock.to_session(now_s), self._context.span.stop_s)
        for marker in self._simulated.until(until_s):
            self._markers.publish(marker)
