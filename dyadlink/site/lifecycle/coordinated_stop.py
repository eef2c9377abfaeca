"""Ends a session at every site at one time, when the operator of any one says so."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.signals import SessionMarker
from dyadlink.site.control.server import ControlRequest
from dyadlink.streaming.link import Link
from dyadlink.sync.session_clock import SessionClock

# Every site has heard of the stop by then.
LEAD_S = 1.0
# A time further from now than this is no operator's stop, but a fault of the site that says it.
NEAR_S = 10.0


class CoordinatedStop:
    """The time travels in each site's state. `stop_at` takes this computer's time."""

    def __init__(
        self,
        session: Session,
        site: str,
        link: Link,
        stop_at: Callable[[float], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._site = site
        self._hop_s = session.analysis.hop_s
        self._link = link
        self._stop_at = stop_at
        self._clock = clock
        self._notices = notices
        self._asked_s = math.inf

    def obey(self, _: ControlRequest, /) -> str:
        now_s = self._clock.to_session(now())
        # Between two hops, so that all sites round it up to the same one.
        ends_s = (math.ceil((now_s + LEAD_S) / self._hop_s) - 0.5) * self._hop_s
        self._asked_s = min(self._asked_s, ends_s)
        self._link.broadcast(
            SessionMarker(now_s, f"session stopped by {self._site}", self._site, "control")
        )
        if absent := [name for name, peer in self._link.peers.items() if not peer.is_up(now())]:
            return f"Stopping, but not at {', '.join(absent)}, with no link: stop it there too."
        return "The session stops at every site in about a second."

    def step(self) -> None:
        """Once the session runs, from the thread that sets the rest of the link's state."""
        ours = self._link.state
        states = [peer.state for peer in self._link.peers.values() if peer.state]
        heard = [s.all_stop_s for s in states if s.start == ours.start and s.all_stop_s is not None]
        now_s = self._clock.to_session(now())
        ends_s = min([self._asked_s, *(s for s in heard if abs(s - now_s) < NEAR_S)])
        if ends_s < (math.inf if ours.all_stop_s is None else ours.all_stop_s):
            self._link.state = replace(ours, all_stop_s=ends_s)
            self._stop_at(max(now(), self._clock.to_local(ends_s)))
            self._notices.info(
                Code.SESSION_STOP_REQUESTED, "An operator has stopped the session at every site."
            )
