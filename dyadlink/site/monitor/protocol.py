"""The daemon's share in a protocol's pages: it tells them the course, and the time."""

import math

from dyadlink.config import Session
from dyadlink.monitor.messages import PROGRAMME, TICK, ProtocolView, Tick
from dyadlink.protocol.state import ProtocolState
from dyadlink.runtime.clock import now
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.sync.session_clock import SessionClock

TICK_EVERY_S = 0.25


class ProtocolForwarder:
    def __init__(
        self, monitor: SiteMonitor, session: Session, site: str, clock: SessionClock
    ) -> None:
        assert session.protocol is not None
        here = [name for name, person in session.participants.items() if person.site == site]
        self._monitor = monitor
        self._told = ProtocolView(session.protocol, here)
        self._clock = clock
        self._ticked_s = -math.inf
        monitor.keep(PROGRAMME, self._told)

    def step(self, course: ProtocolState | None, start_s: float) -> None:
        if course is not self._told.course:
            self._told = self._told._replace(course=course)
            self._monitor.keep(PROGRAMME, self._told)
        if (local_s := now()) - self._ticked_s > TICK_EVERY_S:
            self._ticked_s = local_s
            self._monitor.keep(TICK, Tick(local_s, self._clock.to_session(local_s) - start_s))
