"""Chooses whose clock gives this site its session time, at a start and after a restart."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from dyadlink.streaming.messages import Pong, Timekeeping
from dyadlink.streaming.peer import Peer
from dyadlink.sync.peer.clock import ClockProbe, PeerClock
from dyadlink.sync.session_clock import SessionClock

# About a second and a half of probing.
PROBES_TO_START = 80
# Once one site has answered, any other that is in a session does so within this time.
LISTEN_S = 3.0
# A restarted first site that is this near session time, and within the bound, has its old clock.
SAME_CLOCK_S = 0.5
# The first site's offset is constant but for rounding.
SAME_OFFSET_S = 1e-6


@dataclass
class _FallbackSource:
    """Session time as another process keeps it."""

    peer: Peer
    run: str
    clock: PeerClock


class TimeSourceSelector:
    """The first site leads and the others follow it. It belongs to the link's thread.

    A site that comes to a running session borrows the time from any site in it, if it is the first
    site or that one is away. The first site keeps what it borrowed as a fixed offset, so the others
    find its clock where they expect it, even if its computer was restarted.
    """

    def __init__(self, reference: str, peers: Mapping[str, Peer], clock: SessionClock) -> None:
        self._peers = peers
        self._clock = clock
        self._reference = peers.get(reference)
        self._told: dict[str, Timekeeping | None] = {}
        self._loan: _FallbackSource | None = None
        self._session_id: str | None = None
        self._heard_since_s = math.inf
        self._settled: frozenset[str | None] = frozenset()
        self._first_sites_offset_s: float | None = None
        # When the first site was found to have set its time anew.
        self.set_at_s: deque[float] = deque(maxlen=1)
        # Whom the first site has its offset from, and the bound on it.
        self.recovered_from: tuple[str, float] | None = None

    def is_settled(self, session_id: str | None) -> bool:
        """Whether the time is good enough to join that session or, with None, to begin one."""
        return session_id in self._settled

    def timekeeping(self, session_id: str | None, now_s: float) -> Timekeeping | None:
        """What goes with the answer to a probe."""
        if (bound_s := self._clock.bound_at(now_s)) is None:
            return None
        return Timekeeping(session_id, self._clock.to_session(now_s) - now_s, bound_s)

    def handle_pong(self, peer: Peer, pong: Pong, now_s: float) -> ClockProbe | None:
        """The probe of that site's clock, or None. The first site's is in session time."""
        self._told[peer.name] = told = pong.time
        probe = ClockProbe(pong.sent_s, pong.peer_received_s, pong.peer_sent_s, now_s)
        is_valid = told is not None and self._session_id in (None, told.session_id)
        if told is None or not is_valid:
            return None if peer is self._reference else probe
        in_session = probe._replace(
            peer_received_s=probe.peer_received_s + told.offset_s,
            peer_sent_s=probe.peer_sent_s + told.offset_s,
        )
        # A lender that was restarted may have its time from us.
        if (
            (loan := self._loan)
            and loan.peer is peer
            and peer.state
            and peer.state.instance_id == loan.run
        ):
            loan.clock.add(in_session)
        if peer is not self._reference:
            return probe
        before_s = self._first_sites_offset_s
        self._first_sites_offset_s = told.offset_s
        if before_s is not None and abs(told.offset_s - before_s) > SAME_OFFSET_S:
            peer.clock.handle_clock_set()
            self.set_at_s.append(probe.sent_s)
        return in_session

    def step(self, own_session_id: str | None, now_s: float) -> None:
        """Steers the clock, after each site's estimate has been renewed."""
        present = [peer for peer in self._peers.values() if peer.is_up(now_s)]
        running = [peer for peer in present if peer.session_id]
        if self._clock.span:
            self._session_id = own_session_id or self._session_id
            self._keep_time(now_s)
            return
        self._session_id = running[0].session_id if running else None
        # Sound flows as soon as there is time, so the mutes that stand must be known by then.
        if running and not self._clock.ready and not any(peer.snapshot for peer in running):
            return
        reference = self._reference
        if running and not (reference in present and self._is_in_session(reference)):
            self._borrow(present, now_s)
            return
        self._loan = None
        if reference is None:
            self._lead(present, now_s)
        elif reference.estimate:
            self._clock.track(reference.estimate, now_s)
            told = self._told.get(reference.name)
            is_settled = told is not None and len(reference.clock) >= PROBES_TO_START
            self._settled = frozenset([None, self._session_id] if is_settled else [])

    def _is_in_session(self, peer: Peer | None) -> bool:
        told = self._told.get(peer.name) if peer else None
        return told is not None and told.session_id == self._session_id

    def _keep_time(self, now_s: float) -> None:
        if (reference := self._reference) is None:
            self._loan = None
            return
        if self._is_in_session(reference) and len(reference.clock) >= PROBES_TO_START:
            self._loan = None
        if self._loan:
            self._follow(self._loan, now_s)
        elif reference.estimate:
            self._clock.track(reference.estimate, now_s)

    def _lead(self, present: list[Peer], now_s: float) -> None:
        self._heard_since_s = min(self._heard_since_s, now_s) if present else math.inf
        has_listened = len(present) == len(self._peers) or now_s - self._heard_since_s > LISTEN_S
        if has_listened and not self._clock.ready:
            self._clock.set_reference_offset(0.0)
        self._settled = frozenset([None] if self._clock.ready else [])

    def _borrow(self, present: list[Peer], now_s: float) -> None:
        loan = self._loan
        lenders = {
            peer: (told.bound_s, peer.state.instance_id)
            for peer in present
            if (told := self._told.get(peer.name)) and self._is_in_session(peer) and peer.state
        }
        if loan and loan.peer in lenders and lenders[loan.peer][1] == loan.run:
            self._follow(loan, now_s)
            is_settled = len(loan.clock) >= PROBES_TO_START
            self._settled = frozenset([self._session_id] if is_settled else [])
        else:
            best = min(lenders, key=lenders.__getitem__, default=None)
            self._loan = _FallbackSource(best, lenders[best][1], PeerClock()) if best else None
            self._settled = frozenset()

    def _follow(self, loan: _FallbackSource, now_s: float) -> None:
        if (estimate := loan.clock.estimate(now_s)) is None:
            return
        told = self._told[loan.peer.name]
        bound_s = estimate.bound_s + (told.bound_s if told else 0.0)
        if self._reference is not None:
            self._clock.track(estimate._replace(bound_s=bound_s), now_s)
        elif abs(estimate.offset_s) <= min(bound_s, SAME_CLOCK_S):
            self._clock.set_reference_offset(0.0)
            self.recovered_from = None
        else:
            self._clock.set_reference_offset(estimate.offset_s)
            self.recovered_from = loan.peer.name, bound_s
