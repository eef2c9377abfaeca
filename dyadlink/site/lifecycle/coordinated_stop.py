"""Ends a session at every site at the same time, when the operator of any one site says so."""

import math

from dyadlink.notices import Code
from dyadlink.signals import SessionMarker
from dyadlink.site.control.commands import absent_peers, require_running
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import Service, SiteContext
from dyadlink.streaming.link import Link

# The stop is set this far ahead, so that every site has heard of it by then.
STOP_LEAD_S = 1.0
# A stop further from now than this is no operator's, but a fault of the peer that sends it.
MAX_STOP_DISTANCE_S = 10.0


class CoordinatedStop(Service):
    """The `stop` command. Its time travels in each site's state, and the earliest one holds.

    A command's thread calls `execute`.
    """

    def __init__(
        self, context: SiteContext, link: Link, markers: MarkerBus, lifecycle: SessionLifecycle
    ) -> None:
        self._context = context
        self._link = link
        self._markers = markers
        self._lifecycle = lifecycle
        # In session time: what this site's operator has asked for, and what is in force.
        self._requested_s = math.inf
        self._stop_s = math.inf

    def execute(self, _: ControlRequest, /) -> str:
        """Requests the stop, which the next `step` puts into force."""
        site = self._context.site
        hop_s = self._context.session.analysis.hop_s
        session_s = require_running(self._context)
        # Halfway between two hops, so that all sites round it up to the same one.
        stop_s = (math.ceil((session_s + STOP_LEAD_S) / hop_s) - 0.5) * hop_s
        self._requested_s = min(self._requested_s, stop_s)
        self._markers.publish(
            SessionMarker(session_s, f"session stopped by {site}", site, "control")
        )
        if absent := absent_peers(self._link, self._context.now()):
            return f"Stopping, but not at {', '.join(absent)}, with no link: stop it there too."
        return "The session stops at every site in about a second."

    def step(self, now_s: float) -> None:
        clock = self._context.clock
        if clock.span is None:
            return
        stop_s = min([self._requested_s, *self._peers_stops_s(clock.to_session(now_s))])
        if stop_s < self._stop_s:
            self._stop_s = stop_s
            self._link.update_state(all_stop_s=stop_s)
            self._lifecycle.stop_at(max(now_s, clock.to_local(stop_s)))
            self._context.notices.info(
                Code.SESSION_STOP_REQUESTED, "An operator has stopped the session at every site."
            )

    def _peers_stops_s(self, session_s: float) -> list[float]:
        """Returns the plausible stops that peers in this session have announced."""
        stops_s = []
        for peer in self._link.peers.values():
            state = peer.state
            if state is None or state.start != self._link.state.start or state.all_stop_s is None:
                continue
            if abs(state.all_stop_s - session_s) < MAX_STOP_DISTANCE_S:
                stops_s.append(state.all_stop_s)
        return stops_s
