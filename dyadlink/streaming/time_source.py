"""Chooses whose clock this site takes its session time from, at a start and after a restart.

Session time is the clock of the reference site, the first in the session file, plus an offset that
is 0 unless that site was restarted. Each `Pong` carries its sender's own offset.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dyadlink.streaming.messages import Pong, Timekeeping
from dyadlink.streaming.peer import Peer
from dyadlink.sync.peer.clock import ClockProbe, PeerClock
from dyadlink.sync.session_clock import SessionClock

# About a second and a half of probing.
PROBES_TO_START = 80
# Once one site has answered, any other that is in a session does so within this time.
LISTEN_S = 3.0
# A restarted reference that is this near session time, and within the error bound, has its old
# clock.
SAME_CLOCK_S = 0.5
# The reference's offset is constant but for rounding.
SAME_OFFSET_S = 1e-6


@dataclass
class _FallbackSource:
    """Session time as one process of a peer keeps it, for when the reference cannot be asked."""

    peer: Peer
    instance_id: str
    clock: PeerClock


class _Candidate(NamedTuple):
    """A peer's claim to be the fallback source. The smallest error bound wins."""

    bound_s: float
    instance_id: str


class TimeSourceSelector:
    """Steers the session clock by the right peer's clock. The link's thread calls its methods.

    Normally the reference leads, and the others track it. A site that joins a running session takes
    the time from any site in it, if it is the reference itself or the reference is away. The
    reference keeps that as a fixed offset, so the others find its clock where they expect it, even
    if its computer was restarted.

    Any thread may call `is_settled`, and read `set_at_s` and `recovered_from`.
    """

    def __init__(self, reference: str, peers: Mapping[str, Peer], clock: SessionClock) -> None:
        self._peers = peers
        self._clock = clock
        # None at the reference itself.
        self._reference = peers.get(reference)
        # What each peer's last `Pong` said of its session time.
        self._reported: dict[str, Timekeeping | None] = {}
        self._fallback: _FallbackSource | None = None
        self._session_id: str | None = None
        self._heard_since_s = math.inf
        # The sessions that the time is good enough to join. None stands for a new one.
        self._settled: frozenset[str | None] = frozenset()
        self._reference_offset_s: float | None = None
        # The local time at which the reference was last found to have changed its offset.
        self.set_at_s: deque[float] = deque(maxlen=1)
        # At a restarted reference: the site that it has its offset from, and the error bound.
        self.recovered_from: tuple[str, float] | None = None

    def is_settled(self, session_id: str | None) -> bool:
        """Whether the time is good enough to join that session or, with None, to begin one."""
        return session_id in self._settled

    def timekeeping(self, session_id: str | None, now_s: float) -> Timekeeping | None:
        """Returns what our answer to a probe says of our session time, if we have one."""
        bound_s = self._clock.bound_at(now_s)
        if bound_s is None:
            return None
        return Timekeeping(session_id, self._clock.to_session(now_s) - now_s, bound_s)

    def handle_pong(self, peer: Peer, pong: Pong, now_s: float) -> ClockProbe | None:
        """Returns the probe to add to that peer's clock, if any.

        The reference's is in session time. Any other peer's is in that peer's local clock.
        """
        reported = pong.time
        self._reported[peer.name] = reported
        probe = ClockProbe(pong.sent_s, pong.peer_received_s, pong.peer_sent_s, now_s)
        if reported is None or self._session_id not in (None, reported.session_id):
            return None if peer is self._reference else probe
        in_session_time = probe._replace(
            peer_received_s=probe.peer_received_s + reported.offset_s,
            peer_sent_s=probe.peer_sent_s + reported.offset_s,
        )
        fallback = self._fallback
        # Only the same process counts: one that was restarted may have its time from us.
        is_same_process = fallback and peer.state and peer.state.instance_id == fallback.instance_id
        if fallback and fallback.peer is peer and is_same_process:
            fallback.clock.add(in_session_time)
        if peer is not self._reference:
            return probe
        before_s = self._reference_offset_s
        self._reference_offset_s = reported.offset_s
        if before_s is not None and abs(reported.offset_s - before_s) > SAME_OFFSET_S:
            peer.clock.handle_clock_set()
            self.set_at_s.append(probe.sent_s)
        return in_session_time

    def step(self, own_session_id: str | None, now_s: float) -> None:
        """Steers the clock. Call it after each peer's estimate has been renewed."""
        if self._clock.span:
            self._session_id = own_session_id or self._session_id
            self._step_in_session(now_s)
        else:
            self._step_before_session(now_s)

    def _step_before_session(self, now_s: float) -> None:
        present = [peer for peer in self._peers.values() if peer.is_up(now_s)]
        running = [peer for peer in present if peer.session_id]
        self._session_id = running[0].session_id if running else None
        # Audio flows as soon as there is a time, so the active mutes must be known by then.
        if running and not self._clock.ready and not any(peer.snapshot for peer in running):
            return
        reference = self._reference
        can_ask_reference = reference in present and self._is_in_session(reference)
        if running and not can_ask_reference:
            self._use_fallback(present, now_s)
            return
        self._fallback = None
        if reference is None:
            self._lead(present, now_s)
        elif reference.estimate:
            self._clock.track(reference.estimate, now_s)
            has_time = self._reported.get(reference.name) is not None
            is_settled = has_time and len(reference.clock) >= PROBES_TO_START
            self._settled = frozenset([None, self._session_id] if is_settled else [])

    def _step_in_session(self, now_s: float) -> None:
        reference = self._reference
        if reference is None:
            self._fallback = None
            return
        if self._is_in_session(reference) and len(reference.clock) >= PROBES_TO_START:
            self._fallback = None
        if self._fallback:
            self._track_fallback(self._fallback, now_s)
        elif reference.estimate:
            self._clock.track(reference.estimate, now_s)

    def _is_in_session(self, peer: Peer | None) -> bool:
        reported = self._reported.get(peer.name) if peer else None
        return reported is not None and reported.session_id == self._session_id

    def _lead(self, present: list[Peer], now_s: float) -> None:
        """Makes our clock the session's, once it is clear that no peer is in a session."""
        self._heard_since_s = min(self._heard_since_s, now_s) if present else math.inf
        has_listened = len(present) == len(self._peers) or now_s - self._heard_since_s > LISTEN_S
        if has_listened and not self._clock.ready:
            self._clock.set_reference_offset(0.0)
        self._settled = frozenset([None] if self._clock.ready else [])

    def _use_fallback(self, present: list[Peer], now_s: float) -> None:
        """Tracks the fallback source, or chooses one if there is none or it has gone."""
        candidates = self._candidates(present)
        fallback = self._fallback
        current = candidates.get(fallback.peer) if fallback else None
        if fallback and current and current.instance_id == fallback.instance_id:
            self._track_fallback(fallback, now_s)
            is_settled = len(fallback.clock) >= PROBES_TO_START
            self._settled = frozenset([self._session_id] if is_settled else [])
            return
        self._fallback = None
        self._settled = frozenset()
        if candidates:
            best = min(candidates, key=lambda peer: candidates[peer])
            self._fallback = _FallbackSource(best, candidates[best].instance_id, PeerClock())

    def _candidates(self, present: list[Peer]) -> dict[Peer, _Candidate]:
        candidates = {}
        for peer in present:
            reported = self._reported.get(peer.name)
            if reported and peer.state and self._is_in_session(peer):
                candidates[peer] = _Candidate(reported.bound_s, peer.state.instance_id)
        return candidates

    def _track_fallback(self, fallback: _FallbackSource, now_s: float) -> None:
        estimate = fallback.clock.estimate(now_s)
        if estimate is None:
            return
        reported = self._reported[fallback.peer.name]
        bound_s = estimate.bound_s + (reported.bound_s if reported else 0.0)
        if self._reference is not None:
            self._clock.track(estimate._replace(bound_s=bound_s), now_s)
        elif abs(estimate.offset_s) <= min(bound_s, SAME_CLOCK_S):
            self._clock.set_reference_offset(0.0)
            self.recovered_from = None
        else:
            self._clock.set_reference_offset(estimate.offset_s)
            self.recovered_from = (fallback.peer.name, bound_s)
