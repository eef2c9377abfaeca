"""The status of the whole session, as this site's terminal and monitor show it."""

import math

from dyadlink.monitor.status import NOT_CONNECTED, SiteStatus, Status
from dyadlink.site.control.marking import BadDataMarking
from dyadlink.site.control.pending import PendingControls
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.markers import MarkerBus
from dyadlink.site.pipeline import SignalPipeline
from dyadlink.site.service import AtStart, SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import SiteHealth


class StatusBuilder:
    """Puts together the elapsed time, every site's health, the controls and the latest values."""

    def __init__(
        self,
        context: SiteContext,
        link: Link,
        lifecycle: SessionLifecycle,
        pipeline: AtStart[SignalPipeline],
        markers: MarkerBus,
        pending: PendingControls,
        marking: BadDataMarking,
    ) -> None:
        self._context = context
        self._link = link
        self._lifecycle = lifecycle
        self._pipeline = pipeline
        self._markers = markers
        self._pending = pending
        self._marking = marking

    def build(self, own_health: SiteHealth, now_s: float, with_values: bool = True) -> Status:
        """Returns the status at local time `now_s`."""
        session = self._context.session
        clock = self._context.clock
        span = clock.span
        elapsed_s = None
        length_s = None
        latest = None
        if span:
            session_s = clock.to_session(now_s)
            elapsed_s = max(0.0, min(session_s, span.stop_s) - span.start_s)
            if math.isfinite(span.stop_s):
                length_s = span.stop_s - span.start_s
            if with_values and self._pipeline.service:
                latest = self._pipeline.service.engine.latest(session_s)
        return Status(
            session=session.session.name,
            site=self._context.site,
            elapsed_s=elapsed_s,
            length_s=length_s,
            waiting_for=self._lifecycle.waiting_for(now_s),
            sites=[self._site_status(name, own_health, now_s) for name in session.sites],
            latest=latest,
            controls=self._markers.controls,
            pending=self._pending.current(),
            markable=self._marking.current(),
            settings=session,
        )

    def _site_status(self, name: str, own_health: SiteHealth, now_s: float) -> SiteStatus:
        peer = self._link.peers.get(name)
        if peer is None:
            return SiteStatus(name, self._link.state.phase, None, own_health)
        if peer.state is None or not (peer.is_up(now_s) or peer.has_ended):
            return SiteStatus(name, NOT_CONNECTED, None, SiteHealth())
        round_trip_s = peer.estimate.round_trip_s if peer.estimate else None
        return SiteStatus(name, peer.state.phase, round_trip_s, peer.state.health)
