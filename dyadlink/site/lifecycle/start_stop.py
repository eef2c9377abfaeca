"""How a site agrees with its peers on the start of a session, joins one late, and stops.

Nothing is negotiated by request and reply. Each site repeats its `State`, and acts on the peers'
latest ones, so a lost message or a restart needs no special handling.
"""

import math
import uuid
from dataclasses import replace

from dyadlink.analysis_online.site_grid import merge_layouts
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.signals import GridLayout
from dyadlink.site.lifecycle.manual_start import ManualStart
from dyadlink.site.service import SessionStart, SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import SessionSnapshot, Start
from dyadlink.streaming.peer import Peer
from dyadlink.sync.session_clock import RunInterval

# The start is set this far ahead, so that every site has heard of it by then.
START_LEAD_S = 0.8
# A site whose settings differ from a peer's stays this long, so that the peer finds that out too.
DISAGREEMENT_LINGER_S = 2.5


def running_peers(link: Link, now_s: float) -> list[Peer]:
    """Returns the connected peers that are recording a session."""
    return [peer for peer in link.peers.values() if peer.session_id and peer.is_up(now_s)]


class SessionLifecycle:
    """Sets this site's start and stop in the session clock, and tells the peers of them.

    The first site in the session file sets the start, once all are ready. Each site sets its own
    stop. The main thread makes every call, and all times in arguments are local. `own_layout` has
    this site's signals on the grid.
    """

    def __init__(
        self, context: SiteContext, link: Link, manual_start: ManualStart, own_layout: GridLayout
    ) -> None:
        self._context = context
        self._session = context.session
        self._clock = context.clock
        self._link = link
        self._manual_start = manual_start
        self._own_layout = own_layout
        self._disagreed_since_s = math.inf

    def try_to_start(self, now_s: float, services_ready: bool) -> SessionStart | None:
        """Starts the session, or joins a running one, if that is possible now.

        Raises DyadlinkError if it never will be.
        """
        if peer := self._link.refused_by:
            raise DyadlinkError(
                f"Site {self._context.site} is already running and connected to {peer}, so this "
                "second run was refused. Use the first, or end it before you start again."
            )
        self._check_agreement(now_s)
        is_ready = services_ready and self._knows_all_peers(now_s)
        self._manual_start.update(now_s, is_ready)
        start = None
        if agreed := self._agreed_start(now_s, is_ready):
            self._manual_start.report_who_started()
            start = self._start(agreed, None, now_s)
        elif services_ready:
            start = self._rejoin(now_s)
        if start is None:
            self._link.update_state(
                phase="ready" if is_ready else "opening",
                planned_s=self._context.options.duration_s,
                asks_to_start=self._manual_start.is_requested,
            )
        return start

    def stop_at(self, local_s: float) -> None:
        """Moves the stop to the end of the hop in which `local_s` lies, unless it is earlier."""
        span = self._context.span
        stop_s = max(span.joined_s, self._next_hop(self._clock.to_session(local_s)))
        if stop_s < span.stop_s:
            self._clock.span = replace(span, stop_s=stop_s)
            self._link.update_state(stop_s=stop_s)

    def announce_end(self) -> None:
        """Tells the peers that this site has all the data that it will take."""
        self._link.update_state(phase="ended")

    def may_leave(self, now_s: float) -> bool:
        """Whether each connected peer has our markers and, if it stops with us, our data."""
        stop_s = self._context.span.stop_s
        for peer in self._link.peers.values():
            stops_with_us = peer.state is not None and peer.state.stop_s == stop_s
            awaits_data = stops_with_us and not peer.has_ended
            if peer.is_up(now_s) and (awaits_data or self._link.unconfirmed(peer.name)):
                return False
        return True

    def report_undelivered(self) -> None:
        for name in self._link.peers:
            if count := self._link.unconfirmed(name):
                self._context.notices.warning(
                    Code.MARKERS_UNDELIVERED,
                    f"{count} of this site's markers and controls did not reach {name}.",
                    "Take them from this site's recording.",
                    subject=name,
                )

    def waiting_for(self, now_s: float) -> list[str]:
        """Returns who holds up the start, in words for the operator."""
        # A site that is late for a running session does not wait for peers that are absent.
        if self._clock.span or running_peers(self._link, now_s):
            return []
        if self._manual_start.is_awaited:
            return ["an operator to start it"]
        return [
            peer.name
            for peer in self._link.peers.values()
            if not peer.is_up(now_s) or peer.state is None or peer.state.phase == "opening"
        ]

    def _check_agreement(self, now_s: float) -> None:
        reasons = [peer.disagreement for peer in self._link.peers.values() if peer.disagreement]
        if not reasons:
            self._disagreed_since_s = math.inf
            return
        self._disagreed_since_s = min(self._disagreed_since_s, now_s)
        if now_s - self._disagreed_since_s > DISAGREEMENT_LINGER_S:
            raise DyadlinkError(reasons[0])

    def _knows_all_peers(self, now_s: float) -> bool:
        """Whether there is session time, and every peer is connected and has our settings."""
        if not self._link.time_source.is_settled(None):
            return False
        return all(peer.agrees and peer.is_up(now_s) for peer in self._link.peers.values())

    def _agreed_start(self, now_s: float, is_ready: bool) -> Start | None:
        """Returns the start of a new session: the one set here and now, or the first site's."""
        first_site = self._link.peers.get(self._session.reference)
        if first_site is None:
            states = [peer.state for peer in self._link.peers.values() if peer.state]
            all_ready = is_ready and all(state.phase == "ready" for state in states)
            if not (all_ready and self._manual_start.allows_start):
                return None
            start_s = self._next_hop(self._clock.to_session(now_s) + START_LEAD_S)
            return Start(uuid.uuid4().hex, start_s)
        # `is_ready` is not asked: a site that has said so starts, whatever has happened since.
        start = first_site.state.start if first_site.state and first_site.session_id else None
        if start and self._knows_all_peers(now_s) and self._clock.to_session(now_s) < start.start_s:
            return start
        return None

    def _rejoin(self, now_s: float) -> SessionStart | None:
        """Joins a running session, once this site has its snapshot and its time."""
        for peer in running_peers(self._link, now_s):
            start = peer.state.start if peer.state else None
            snapshot = peer.snapshot
            if start and snapshot and self._link.time_source.is_settled(start.session_id):
                return self._start(start, snapshot, now_s)
        return None

    def _start(self, agreed: Start, snapshot: SessionSnapshot | None, now_s: float) -> SessionStart:
        length_s = self._length_s(is_rejoining=snapshot is not None)
        span = self._span(agreed.start_s, length_s, self._clock.to_session(now_s))
        self._clock.span = span
        if snapshot:
            for name, peer in self._link.peers.items():
                peer.expect_signals(snapshot.signals.get(name, []))
        has_end = math.isfinite(length_s)
        self._link.update_state(
            phase="running",
            start=agreed,
            planned_s=length_s if has_end else None,
            stop_s=span.stop_s if has_end else None,
            asks_to_start=self._manual_start.is_requested,
        )
        their_layouts = [peer.layout for peer in self._link.peers.values()]
        layout = merge_layouts(self._session, [self._own_layout, *their_layouts])
        return SessionStart(agreed, span, layout, snapshot)

    def _span(self, start_s: float, length_s: float, session_s: float) -> RunInterval:
        stop_s = start_s + length_s
        joined_s = start_s if session_s < start_s else self._next_hop(session_s)
        if joined_s > start_s and joined_s >= stop_s:
            raise DyadlinkError(
                f"The other sites are {joined_s - start_s:.0f} s into a session, which is "
                "past this site's end. Give a longer --duration to join it, or have them end it."
            )
        return RunInterval(start_s, joined_s, stop_s)

    def _length_s(self, is_rejoining: bool) -> float:
        """Returns our own duration; or the peers'; or, if all play files, the shortest file's."""
        if self._context.options.duration_s is not None:
            return self._context.options.duration_s
        peers = self._link.peers.values()
        planned = [peer.state.planned_s for peer in peers if peer.state and peer.state.planned_s]
        if planned:
            return max(planned)
        if is_rejoining:  # the running sites would have said if they had an end
            return math.inf
        hellos = [self._link.hello, *(peer.hello for peer in peers)]
        if any(hello and hello.has_devices for hello in hellos):
            return math.inf
        lengths_s = [hello.length_s for hello in hellos if hello and hello.length_s is not None]
        return min(lengths_s, default=math.inf)

    def _next_hop(self, session_s: float) -> float:
        hop_s = self._session.analysis.hop_s
        return math.ceil(session_s / hop_s) * hop_s
