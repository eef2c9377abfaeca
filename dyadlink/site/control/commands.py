"""Turns an operator's request into the markers and controls that every site gets."""

from collections.abc import Callable, Mapping

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.runtime.clock import now
from dyadlink.signals import SessionMarker, check_marker
from dyadlink.site.control.server import ControlRequest
from dyadlink.streaming.audio.routing import OFF_DB, Routing, describe
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import Control
from dyadlink.sync.session_clock import SessionClock

# A stimulus with no time of its own plays this long after the slowest site can have heard of it,
# which leaves room for a lost packet and for any sound card's buffer.
PLAY_LEAD_S = 0.3
MAX_AHEAD_S = 86_400.0
# Whatever reads markers by their text, here or in another program, must not take a note such as
# "Block 4: p2 coughed" for a block, or "3" for a trigger code.
NOTE = "note: "


class Commands:
    """`others` obey the actions that are neither markers nor audio."""

    def __init__(
        self,
        session: Session,
        site: str,
        link: Link,
        clock: SessionClock,
        others: Mapping[str, Callable[[ControlRequest], str]],
    ) -> None:
        self._others = others
        self._session = session
        self._site = site
        self._link = link
        self._clock = clock
        self._routing = Routing(session)

    def obey(self, request: ControlRequest) -> str:
        if request.action == "start":
            return self._others["start"](request)
        if request.action == "protocol" and "protocol" not in self._others:
            raise DyadlinkError("This session has no protocol. Add one to the session file.")
        span = self._clock.span
        if span is None:
            raise DyadlinkError(
                f"The session has not started at {self._site}. Wait until every site is ready"
                + (", and start it." if self._session.session.start == "manual" else ".")
            )
        now_s = self._clock.to_session(now())
        if now_s >= span.stop_s:
            raise DyadlinkError(f"The session has ended at {self._site}, so nothing was sent.")
        if request.action == "stop":
            return self._others["stop"](request)
        if request.action == "protocol":
            answer = self._others["protocol"](request)
            return answer if request.subject == "status" else answer + self._absent()
        if request.action == "mark":
            self._mark(now_s, request.subject, "operator")
            return f"Marked at {now_s - span.start_s:.3f} s.{self._absent()}"
        if request.action == "note":
            self._mark(now_s, NOTE + request.subject, "note")
            return f"Noted at {now_s - span.start_s:.3f} s.{self._absent()}"
        if not self._session.all_earphones:
            raise DyadlinkError(
                "No site of this session has a sound card with earphones, so there is nothing to "
                'change. Give a site audio = { device = "..." }.'
            )
        time_s = (
            self._play_time(request, now_s, span.start_s) if request.action == "play" else now_s
        )
        value = max(OFF_DB, request.value) if request.action == "gain" else request.value
        controls = [
            self._routing.validate(Control(time_s, request.action, subject, request.target, value))
            for subject in self._subjects(request)
        ]
        for control in controls:
            self._link.broadcast(control)
            self._mark(now_s, describe(control), "control")
        done = ", ".join(map(describe, controls))
        return f"At {time_s - span.start_s:.3f} s: {done}.{self._absent()}"

    def _mark(self, time_s: float, text: str, source: str) -> None:
        check_marker(text)
        self._link.broadcast(SessionMarker(time_s, text, self._site, source))

    def _subjects(self, request: ControlRequest) -> list[str]:
        if request.action != "talkback" or request.subject:
            return [request.subject]
        here = [
            n for n in self._session.microphones(self._site) if n in self._session.experimenters
        ]
        if not here:
            raise DyadlinkError(
                f"No experimenter at {self._site} has a microphone. Add one under [experimenters] "
                "in the session file."
            )
        return here

    def _play_time(self, request: ControlRequest, now_s: float, start_s: float) -> float:
        trips_s = [p.estimate.round_trip_s for p in self._link.peers.values() if p.estimate]
        soonest_s = now_s + PLAY_LEAD_S + max(trips_s, default=0.0)
        if request.at_s is None:
            return soonest_s
        if not soonest_s <= start_s + request.at_s <= now_s + MAX_AHEAD_S:
            raise DyadlinkError(
                f"The session is at {now_s - start_s:.1f} s, so the sites cannot all play at "
                f"{request.at_s:g} s. Give a time from {soonest_s - start_s + 1:.0f} s on, "
                "within a day."
            )
        return start_s + request.at_s

    def _absent(self) -> str:
        absent = [name for name, peer in self._link.peers.items() if not peer.is_up(now())]
        return f" It will reach {', '.join(absent)} when the link is back." if absent else ""
