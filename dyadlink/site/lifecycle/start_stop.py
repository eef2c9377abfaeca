"""Agrees with the other sites on when the session starts and stops, and says how they stand."""

import math
import uuid
from dataclasses import replace as replace_field

from msgspec.structs import replace

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.site.lifecycle.manual_start import ManualStart
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import SessionSnapshot, SiteHealth, Start
from dyadlink.streaming.peer import Peer
from dyadlink.sync.session_clock import RunInterval, SessionClock

# The start is set this far ahead, so that every site has heard of it by then.
LEAD_S = 0.8
# A site that cannot start stays this long, so that the other learns why.
LINGER_S = 2.5


class SessionLifecycle:
    """The first site in the file sets the start once all are ready. Each site sets its own stop."""

    def __init__(
        self,
        session: Session,
        site: str,
        duration_s: float | None,
        manual: ManualStart,
        link: Link,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._session = session
        self._site = site
        self._duration_s = duration_s
        self._link = link
        self._clock = clock
        self._notices = notices
        self._manual = manual
        self._refused_s: float | None = None
        self._seen: set[str] = set()
        self.start: Start | None = None
        self.recap: SessionSnapshot | None = None

    def step(self, now_s: float, ready: bool, health: SiteHealth) -> None:
        """`now_s` is this computer's time, and `ready` says that its own devices are."""
        peers = self._link.peers.values()
        for peer in peers:
            self._watch(peer, now_s)
        if self.start is None:
            self._give_up_on_disagreement(now_s)
            is_open = ready
            ready = ready and self._knows_everyone(now_s)
            self._manual.step(now_s, ready)
            if start := self._agreed_start(now_s, ready):
                self._manual.say_who()
                self._begin(start, self._clock.to_session(now_s))
            elif is_open:
                self._rejoin(now_s)
        span = self._clock.span
        self._link.state = replace(
            self._link.state,
            phase="running" if span else "ready" if ready else "opening",
            start=self.start,
            planned_s=self._duration_s,
            stop_s=span.stop_s if span and math.isfinite(span.stop_s) else None,
            health=health,
            asks_to_start=self._manual.is_asked,
        )

    def stop_now(self, now_s: float) -> None:
        span = self._clock.span
        assert span is not None
        stop_s = max(span.joined_s, self._next_hop(self._clock.to_session(now_s)))
        self._clock.span = replace_field(span, stop_s=min(span.stop_s, stop_s))

    def say_ended(self) -> None:
        self._link.state = replace(self._link.state, phase="ended")

    def others_are_served(self, now_s: float) -> bool:
        """Whether every site that is there has our markers and, if it stops with us, our data."""
        span = self._clock.span
        assert span is not None
        return all(
            not self._link.unconfirmed(peer.name)
            and (peer.has_ended or peer.state is None or peer.state.stop_s != span.stop_s)
            for peer in self._link.peers.values()
            if peer.is_up(now_s)
        )

    def report_undelivered(self) -> None:
        for name in self._link.peers:
            if count := self._link.unconfirmed(name):
                self._notices.warning(
                    Code.MARKERS_UNDELIVERED,
                    f"{count} of this site's markers and controls did not reach {name}.",
                    "Take them from this site's recording.",
                    subject=name,
                )

    def waiting_for(self, now_s: float) -> list[str]:
        if self.is_late(now_s):
            return []
        if self.start is None and self._manual.is_awaited:
            return ["an operator to start it"]
        return [
            peer.name
            for peer in self._link.peers.values()
            if not peer.is_up(now_s) or peer.state is None or peer.state.phase == "opening"
        ]

    def is_late(self, now_s: float) -> bool:
        """Whether a session is running without this site. It then waits for nobody who is away."""
        return self.start is None and bool(self._running(now_s))

    def _running(self, now_s: float) -> list[Peer]:
        return [p for p in self._link.peers.values() if p.session_id and p.is_up(now_s)]

    def _knows_everyone(self, now_s: float) -> bool:
        has_time = self._link.time_source.is_settled(None)
        return has_time and all(p.agrees and p.is_up(now_s) for p in self._link.peers.values())

    def _agreed_start(self, now_s: float, ready: bool) -> Start | None:
        states = [peer.state for peer in self._link.peers.values() if peer.state]
        leads = self._site == self._session.reference and self._manual.allows
        if leads and ready and all(state.phase == "ready" for state in states):
            return Start(uuid.uuid4().hex, self._next_hop(self._clock.to_session(now_s) + LEAD_S))
        # Having said that it was ready, a site starts with the others whatever has happened since.
        first = self._link.peers.get(self._session.reference)
        start = first.state.start if first and first.state and first.session_id else None
        if start and self._knows_everyone(now_s) and self._clock.to_session(now_s) < start.start_s:
            return start
        return None

    def _rejoin(self, now_s: float) -> None:
        for peer in self._running(now_s):
            start = peer.state and peer.state.start
            recap = peer.snapshot
            if start and recap and self._link.time_source.is_settled(start.session_id):
                self.recap = recap
                self._begin(start, self._clock.to_session(now_s))
                for name, other in self._link.peers.items():
                    other.expect_signals(recap.signals.get(name, []))
                    if not other.is_up(now_s):
                        self._seen.add(name)  # so that it is missed
                return

    def _begin(self, start: Start, now_s: float) -> None:
        joined_s = start.start_s if now_s < start.start_s else self._next_hop(now_s)
        length_s = self._length_s()
        if start.start_s + length_s <= joined_s and joined_s > start.start_s:
            raise DyadlinkError(
                f"The other sites are {joined_s - start.start_s:.0f} s into a session, which is "
                "past this site's end. Give a longer --duration to join it, or have them end it."
            )
        self._duration_s = length_s if math.isfinite(length_s) else None
        self.start = start
        self._clock.span = RunInterval(start.start_s, joined_s, start.start_s + length_s)

    def _length_s(self) -> float:
        """Our own duration; or the others'; or, with nothing but files, the shortest of those."""
        if self._duration_s is not None:
            return self._duration_s
        peers = self._link.peers.values()
        if planned := [p.state.planned_s for p in peers if p.state and p.state.planned_s]:
            return max(planned)
        if self.recap:  # those that run would have said if they had an end
            return math.inf
        hellos = [hello for hello in (self._link.hello, *(p.hello for p in peers)) if hello]
        if any(hello.has_devices for hello in hellos):
            return math.inf
        return min((h.length_s for h in hellos if h.length_s is not None), default=math.inf)

    def _next_hop(self, time_s: float) -> float:
        hop_s = self._session.analysis.hop_s
        return math.ceil(time_s / hop_s) * hop_s

    def _give_up_on_disagreement(self, now_s: float) -> None:
        reasons = [p.disagreement for p in self._link.peers.values() if p.disagreement]
        self._refused_s = (self._refused_s or now_s) if reasons else None
        if self._refused_s is not None and now_s - self._refused_s > LINGER_S:
            raise DyadlinkError(reasons[0])

    def _watch(self, peer: Peer, now_s: float) -> None:
        name = peer.name
        span = self._clock.span
        notices = self._notices
        if peer.disagreement and span:
            notices.warning(Code.PEER_SETTINGS_DIFFER, peer.disagreement, subject=name)
        if peer.has_changed:
            notices.raise_alarm(
                Code.PEER_CHANNELS_CHANGED,
                f"Site {name} came back with other channels than the session began with, so its "
                "data are not analysed here.",
                f"Restore them, and start {name} again.",
                subject=name,
            )
        else:
            notices.clear_alarm(Code.PEER_CHANNELS_CHANGED, subject=name)
        is_under_way = span and self._clock.to_session(now_s) > span.joined_s + LINGER_S
        if peer.session_id:
            notices.clear_alarm(
                Code.PEER_NOT_REJOINED, f"Site {name} has rejoined the session.", subject=name
            )
        elif is_under_way and peer.is_up(now_s) and not peer.has_ended:
            notices.raise_alarm(
                Code.PEER_NOT_REJOINED,
                f"Site {name} is running again, but records nothing until it has rejoined.",
                "If that takes long, ask what it is waiting for.",
                subject=name,
            )
        else:
            notices.clear_alarm(Code.PEER_NOT_REJOINED, subject=name)
        if peer.has_ended:
            notices.clear_alarm(Code.LINK_DOWN, subject=name)
            if not span and not self._running(now_s):
                notices.raise_alarm(
                    Code.PEER_ENDED,
                    f"Site {name} has ended its run, so there is no session to join.",
                    "A new one starts when every site is running again.",
                    subject=name,
                )
            elif span and self._clock.to_session(now_s) < span.stop_s - 1:
                notices.raise_alarm(
                    Code.PEER_ENDED,
                    f"Site {name} has ended its run. This site goes on recording until it is "
                    "stopped too.",
                    subject=name,
                )
        elif peer.is_up(now_s):
            for code in (Code.LINK_DOWN, Code.PEER_ENDED):
                notices.clear_alarm(code, f"The link to {name} is back.", subject=name)
            if name not in self._seen:
                self._seen.add(name)
                notices.info(Code.PEER_CONNECTED, f"Connected to {name}.", subject=name)
        elif name in self._seen:
            notices.clear_alarm(Code.PEER_ENDED, subject=name)
            notices.raise_alarm(
                Code.LINK_DOWN,
                f"The link to {name} is down.",
                f"This site {'goes on recording' if span else 'waits'} and reconnects by itself; "
                "check the network, and that the other is running.",
                subject=name,
            )
