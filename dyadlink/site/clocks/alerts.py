"""Warns the operator, and marks the recording, when session time here cannot be trusted."""

import math

from dyadlink.notices import Code, Notices
from dyadlink.recording.events import Resynchronised, Unsynchronised
from dyadlink.recording.recorder import Recorder
from dyadlink.streaming.messages import SiteHealth
from dyadlink.streaming.peer import Peer
from dyadlink.sync.peer.clock import UNSYNCHRONISED_S
from dyadlink.sync.session_clock import MAX_CORRECTION_S, MAX_SLEW, SessionClock

# A correction that takes ten seconds to slew is worth the operator's attention.
NOTABLE_LAG_S = 0.005
# What the sites are meant to agree to.
TARGET_ERROR_S = 0.00025
# The summary lists this many unsynchronised spans, the latest. The recording has them all.
MAX_SPANS = 100


class ClockAlerts:
    """Raises and clears the alarms about session time, in the main thread.

    `spans` has the start and stop of the latest unsynchronised spans, in session time. While the
    last one goes on, its stop is infinite.
    """

    def __init__(self, recorder: Recorder, clock: SessionClock, notices: Notices) -> None:
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        # Since when the reference site should have been answering probes.
        self._up_since_s = math.inf
        # By site: the size of the last disagreement between NTP and the link.
        self._disagreements_s: dict[str, float] = {}
        self.spans: list[tuple[float, float]] = []

    def check_reference(self, peer: Peer, now_s: float) -> None:
        """Checks how well this site tracks `peer`, whose clock is session time."""
        age_s = self._clock.age_at(now_s)
        lag_s = abs(self._clock.lag_at(now_s))
        self._check_probes(peer, math.inf if age_s is None else age_s, now_s)
        if self._clock.span and age_s is not None:
            self._check_lag(peer.name, lag_s)
            is_unsynchronised = age_s > UNSYNCHRONISED_S or lag_s > NOTABLE_LAG_S
            self._update_spans(is_unsynchronised, self._clock.to_session(now_s - age_s))

    def compare_with_ntp(self, name: str, ours: SiteHealth, theirs: SiteHealth) -> float | None:
        """Returns how far NTP puts our session time ahead of theirs, if both sites have NTP.

        NTP does not use the link, so this shows an asymmetric path, which the probes cannot.
        """
        if ours.utc_offset_s is None or theirs.utc_offset_s is None:
            return None
        ahead_s = theirs.utc_offset_s - ours.utc_offset_s
        ntp_bound_s = (ours.utc_bound_s or 0) + (theirs.utc_bound_s or 0)
        if abs(ahead_s) > ntp_bound_s + TARGET_ERROR_S:
            self._disagreements_s[name] = abs(ahead_s)
            link_bound_s = (ours.clock_bound_s or 0) + (theirs.clock_bound_s or 0)
            text = (
                f"NTP and the link disagree by {abs(ahead_s) * 1000:,.2f} ms on the clock of "
                f"{name}, and NTP's error bound is {ntp_bound_s * 1000:,.2f} ms."
            )
            if abs(ahead_s) <= ntp_bound_s + link_bound_s:
                text += (
                    " The link is probably slower one way than the other, which shifts session "
                    "time here by that much."
                )
                remedy = "Check the route, or measure the offset with a timecode."
            else:
                remedy = "The link cannot be that far off, so check both sites' NTP servers."
            self._notices.raise_alarm(Code.NTP_LINK_DISAGREE, text, remedy, subject=name)
        # NTP's error bound grows between readings, and that alone must not clear the alarm.
        elif abs(ahead_s) < self._disagreements_s.get(name, 0) / 2:
            self._notices.clear_alarm(
                Code.NTP_LINK_DISAGREE, f"NTP and the link agree on {name} again.", subject=name
            )
        return ahead_s

    def _check_probes(self, peer: Peer, age_s: float, now_s: float) -> None:
        """Raises an alarm if probes go unanswered although the link is up."""
        # A first site that was restarted has no session time to offer until it has joined.
        is_rejoining = self._clock.span is not None and peer.session_id is None
        should_answer = peer.is_up(now_s) and not peer.has_ended and not is_rejoining
        self._up_since_s = min(self._up_since_s, now_s) if should_answer else math.inf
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

    def _check_lag(self, name: str, lag_s: float) -> None:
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
                f"change of route or a jump, and takes {lag_s / MAX_SLEW:,.0f} s to slew back.",
                "Use the times of an export for this span, not the live ones.",
                subject=name,
            )
        elif lag_s < TARGET_ERROR_S:
            text = f"Session time is back with the clock of {name}."
            for code in (Code.CLOCK_JUMP, Code.CLOCK_LAG):
                self._notices.clear_alarm(code, text, subject=name)

    def _update_spans(self, is_unsynchronised: bool, last_probe_s: float) -> None:
        """Begins or ends an unsynchronised span at the session time of the last probe."""
        span = self._clock.span
        assert span is not None
        was_unsynchronised = bool(self.spans) and self.spans[-1][1] == math.inf
        # A reference site that falls silent at the session's end has only finished first.
        is_at_end = last_probe_s >= span.stop_s - UNSYNCHRONISED_S / 2
        if is_unsynchronised and not was_unsynchronised and not is_at_end:
            self.spans = [*self.spans[1 - MAX_SPANS :], (last_probe_s, math.inf)]
            self._recorder.add_event(Unsynchronised(last_probe_s))
        elif was_unsynchronised and not is_unsynchronised:
            start_s, _ = self.spans[-1]
            self.spans[-1] = (start_s, last_probe_s)
            self._recorder.add_event(Resynchronised(start_s, last_probe_s))
