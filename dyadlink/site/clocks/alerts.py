"""Tells the operator, and the recording, when this site's session time cannot be trusted."""

import math

from dyadlink.notices import Code, Notices
from dyadlink.recording.events import Resynchronised, Unsynchronised
from dyadlink.recording.recorder import Recorder
from dyadlink.streaming.messages import SiteHealth
from dyadlink.streaming.peer import Peer
from dyadlink.sync.peer.clock import UNSYNCHRONISED_S
from dyadlink.sync.session_clock import MAX_CORRECTION_S, MAX_SLEW, SessionClock

# A correction that takes ten seconds to ease in is worth the operator's attention.
NOTABLE_LAG_S = 0.005
# What the sites are meant to agree to.
AIM_S = 0.00025
MAX_SPANS = 100


class ClockAlerts:
    """`spans` are the latest that were unsynchronised, in session time. The last may be open."""

    def __init__(self, recorder: Recorder, clock: SessionClock, notices: Notices) -> None:
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self._up_since_s = math.inf
        self._disagreements_s: dict[str, float] = {}
        self.spans: list[tuple[float, float]] = []

    def watch_reference(self, peer: Peer, now_s: float) -> None:
        age_s = self._clock.age_at(now_s)
        lag_s = abs(self._clock.lag_at(now_s))
        self._watch_probes(peer, math.inf if age_s is None else age_s, now_s)
        if self._clock.span and age_s is not None:
            self._watch_lag(peer.name, lag_s)
            is_lost = age_s > UNSYNCHRONISED_S or lag_s > NOTABLE_LAG_S
            self._mark(is_lost, self._clock.to_session(now_s - age_s))

    def compare_with_ntp(self, name: str, ours: SiteHealth, theirs: SiteHealth) -> float | None:
        """Gives how far NTP puts our session time ahead of theirs, if both sites have it."""
        if ours.utc_offset_s is None or theirs.utc_offset_s is None:
            return None
        ahead_s = theirs.utc_offset_s - ours.utc_offset_s
        doubt_s = (ours.utc_bound_s or 0) + (theirs.utc_bound_s or 0)
        if abs(ahead_s) > doubt_s + AIM_S:
            self._disagreements_s[name] = abs(ahead_s)
            link_s = (ours.clock_bound_s or 0) + (theirs.clock_bound_s or 0)
            text = (
                f"NTP and the link disagree by {abs(ahead_s) * 1000:,.2f} ms on the clock of "
                f"{name}, and NTP is sure to {doubt_s * 1000:,.2f} ms."
            )
            if abs(ahead_s) <= doubt_s + link_s:
                text += (
                    " The link is probably slower one way than the other, which shifts session "
                    "time here by that much."
                )
                remedy = "Check the route, or measure the offset with a timecode."
            else:
                remedy = "The link cannot be that far off, so check both sites' NTP servers."
            self._notices.raise_alarm(Code.NTP_LINK_DISAGREE, text, remedy, subject=name)
        # NTP's doubt grows between readings, and that alone settles nothing.
        elif abs(ahead_s) < self._disagreements_s.get(name, 0) / 2:
            self._notices.clear_alarm(
                Code.NTP_LINK_DISAGREE, f"NTP and the link agree on {name} again.", subject=name
            )
        return ahead_s

    def _watch_probes(self, peer: Peer, age_s: float, now_s: float) -> None:
        is_there = peer.is_up(now_s) and not peer.has_ended
        # A first site that was restarted has no session time to give until it has joined.
        is_there = is_there and not (self._clock.span and peer.session_id is None)
        self._up_since_s = min(self._up_since_s, now_s) if is_there else math.inf
        if min(age_s, now_s - self._up_since_s) > UNSYNCHRONISED_S:
            effect = (
                "This site keeps time by itself and marks the span as unsynchronised"
                if self._clock.span
                else "The session cannot start"
            )
            self._notices.raise_alarm(
                Code.CLOCK_PROBES_UNANSWERED,
                f"The link to {peer.name} is up but its clock probes get no answer. {effect};",
                "check for a firewall that limits connections, or an overloaded network.",
                subject=peer.name,
            )
        elif age_s <= UNSYNCHRONISED_S:
            self._notices.clear_alarm(
                Code.CLOCK_PROBES_UNANSWERED,
                f"{peer.name} answers clock probes again.",
                subject=peer.name,
            )

    def _watch_lag(self, name: str, lag_s: float) -> None:
        if lag_s > MAX_CORRECTION_S:
            self._notices.raise_alarm(
                Code.CLOCK_JUMP,
                f"The clock of {name} has jumped by {lag_s:,.1f} s against this computer's, as "
                "when one of them sleeps or restarts, and session time cannot follow.",
                "Start this site again to rejoin, and turn off sleep on both computers.",
                subject=name,
            )
        elif lag_s > NOTABLE_LAG_S:
            self._notices.raise_alarm(
                Code.CLOCK_LAG,
                f"Session time here is {lag_s * 1000:,.1f} ms from the clock of {name}, after a "
                f"change of route or a jump, and takes {lag_s / MAX_SLEW:,.0f} s to ease back.",
                "Use the times of an export for this span, not the live ones.",
                subject=name,
            )
        elif lag_s < AIM_S:
            text = f"Session time is back with the clock of {name}."
            for code in (Code.CLOCK_JUMP, Code.CLOCK_LAG):
                self._notices.clear_alarm(code, text, subject=name)

    def _mark(self, is_lost: bool, measured_s: float) -> None:
        span = self._clock.span
        assert span is not None
        was_lost = bool(self.spans) and self.spans[-1][1] == math.inf
        if is_lost and not was_lost and measured_s < span.stop_s - UNSYNCHRONISED_S / 2:
            self.spans = [*self.spans[1 - MAX_SPANS :], (measured_s, math.inf)]
            self._recorder.add_event(Unsynchronised(measured_s))
        elif was_lost and not is_lost:
            self.spans[-1] = (self.spans[-1][0], measured_s)
            self._recorder.add_event(Resynchronised(*self.spans[-1]))
