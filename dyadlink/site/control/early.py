"""The audio controls that are set before the start, while people already hear each other."""

from collections.abc import Iterable

from dyadlink.signals import SessionMarker
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import Service, SiteContext
from dyadlink.streaming.audio.routing import describe
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import Control

# Before the start there may be no session time, and it changes if the first site reboots. So
# those controls are ordered by a Lamport clock, which counts from long before any session time.
FIRST_EARLY_S = -2e9
LAST_EARLY_S = -1e9


def early_time_s(in_force: Iterable[Control]) -> float:
    """Returns the time for a control before the start: just after those that are in force."""
    return max((control.time_s for control in in_force), default=FIRST_EARLY_S) + 1


class EarlyControls(Service):
    """Tells them to a peer that is started anew, and marks those in force at the session's start.

    Every site makes those markers itself, and all make the same.
    """

    def __init__(self, context: SiteContext, link: Link, markers: MarkerBus) -> None:
        self._context = context
        self._link = link
        self._markers = markers
        self._instance_ids: set[str] = set()
        self._has_marked = False

    def step(self, now_s: float) -> None:
        span = self._context.clock.span
        if span is None:
            self._tell_new_peers()
        elif not self._has_marked and self._context.clock.to_session(now_s) >= span.start_s:
            self._has_marked = True
            if span.joined_s == span.start_s:
                self._mark(span.start_s)

    def _tell_new_peers(self) -> None:
        peers = self._link.peers.values()
        instance_ids = {peer.state.instance_id for peer in peers if peer.state}
        if instance_ids != self._instance_ids:
            self._instance_ids = instance_ids
            for control in self._markers.controls:
                self._markers.publish(control)

    def _mark(self, start_s: float) -> None:
        reference = self._context.session.reference
        for control in self._markers.controls:
            if control.time_s <= LAST_EARLY_S:
                text = describe(control)
                fingerprint = f"at the start: {text}"
                marker = SessionMarker(start_s, text, reference, "control", fingerprint)
                self._markers.record(marker)
