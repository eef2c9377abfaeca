"""Runs a session's protocol at one site, by that site's own clock."""

import threading
from collections.abc import Callable
from typing import Self

from msgspec.structs import replace

from dyadlink.config import Session
from dyadlink.config.protocol import IN_STEP, OUT_OF_STEP, SOURCE
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.protocol.cues import PLAY, Cues, as_marker, withdrawal
from dyadlink.protocol.describe import describe_action, describe_position
from dyadlink.protocol.schedule import make_steps, seed_of
from dyadlink.protocol.state import ProtocolState
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.signals import SessionMarker
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.markers import EventDispatcher
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import MAX_MOVES, Control, OperatorAction, Start
from dyadlink.sync.session_clock import RunInterval, SessionClock

STEP_S = 0.005
# A move acts this long after it is made. By then every site has heard of it, has told its pages,
# and has not yet handed the pulses and sounds of that time over.
LEAD_S = 1.0
AUTOMATIC_START = OperatorAction(LEAD_S, "start", "")


class ProtocolRunner:
    """Moves travel in each site's state, so one that was away gets them all from any other."""

    def __init__(
        self,
        session: Session,
        site: str,
        link: Link,
        announcements: EventDispatcher,
        to_box: Callable[[SessionMarker], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        assert session.protocol is not None
        self._session = session
        self._site = site
        self._protocol = session.protocol
        self._link = link
        self._announcements = announcements
        self._to_box = to_box
        self._clock = clock
        self._notices = notices
        self._moves = frozenset([AUTOMATIC_START] * (self._protocol.start == "automatic"))
        self._shared: frozenset[OperatorAction] | None = None
        self._lock = threading.Lock()
        self._worker = Worker("protocol", self._step, notices, STEP_S, urgent=True)
        self._course: ProtocolState | None = None

    def __enter__(self) -> Self:
        self._worker.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.__exit__()

    def begin(self, start: Start, span: RunInterval) -> None:
        seed = seed_of(self._protocol, start.session_id)
        steps = make_steps(self._protocol, list(self._session.participants), seed)
        with self._lock:
            self._start = start
            self._joined_s = span.joined_s - span.start_s
            self._moves |= self._heard()
            course = ProtocolState(steps, seed, self._moves)
            self._cues = Cues(course, self._joined_s)
            self._course = course
        length_s = LEAD_S + sum(step.duration_s for step in steps)
        if self._joined_s:
            self._notices.info(Code.PROTOCOL_PROGRESS, describe_position(course, self._joined_s))
        elif span.stop_s - span.start_s < length_s:
            self._notices.warning(
                Code.PROTOCOL_TOO_LONG,
                f"The session ends after {span.stop_s - span.start_s:g} s, but its protocol takes "
                f"{length_s:g} s.",
                "To run all of it, give a longer --duration, or none.",
            )
        if any(step.block.stimuli for step in steps) and not self._session.all_earphones:
            self._notices.warning(
                Code.PROTOCOL_SILENT,
                "The protocol's stimuli are marked but not played, as no site has a sound card "
                "with earphones.",
                'Give a site audio = { device = "..." }.',
            )

    @property
    def course(self) -> ProtocolState | None:
        return self._course

    def share(self) -> None:
        """From the thread that sets the rest of the link's state."""
        if (moves := self._moves) is not self._shared:
            self._shared = moves
            self._link.state = replace(self._link.state, moves=sorted(moves)[:MAX_MOVES])

    def obey(self, request: ControlRequest) -> str:
        """Its `value` is the block to start at, or the step to skip, counted from 1; or 0."""
        trips_s = [p.estimate.round_trip_s for p in self._link.peers.values() if p.estimate]
        with self._lock:
            if self._course is None:
                raise DyadlinkError("The session is only just starting. Try again.")
            now_s = self._clock.to_session(now()) - self._start.start_s
            if request.subject == "status":
                return describe_position(self._course, now_s)
            if len(self._moves) >= MAX_MOVES:
                raise DyadlinkError(
                    f"A protocol takes {MAX_MOVES} pauses, resumes and skips at most. Go on in a "
                    "new session, with `dyadlink protocol start --from`."
                )
            time_s = round(now_s + LEAD_S + max(trips_s, default=0.0), 3)
            subject = int(request.value) or 1
            if request.subject == "skip":
                subject = subject - 1 if request.value else self._course.at(now_s).index
            move = self._course.make_action(request.subject, self._site, time_s, subject)
            self._learn(frozenset([move]), now_s)
            return describe_action(self._course, move)

    def _heard(self) -> frozenset[OperatorAction]:
        states = (peer.state for peer in self._link.peers.values())
        return frozenset(m for s in states if s and s.start == self._start for m in s.moves)

    def _learn(self, moves: frozenset[OperatorAction], now_s: float) -> None:
        assert self._course is not None
        if moves <= self._moves:
            return
        # The earliest, so that sites which reach the limit together still agree.
        self._moves, old = frozenset(sorted(self._moves | moves)[:MAX_MOVES]), self._course
        self._course = ProtocolState(old.steps, old.seed, self._moves)
        self._cues.replan(self._course)
        if (since_s := max(self._joined_s, self._course.diverges_at(old))) < now_s:
            self._own_up(since_s, now_s)

    def _own_up(self, since_s: float, now_s: float) -> None:
        for time_s, text in ((since_s, OUT_OF_STEP), (now_s, IN_STEP)):
            self._link.broadcast(
                SessionMarker(self._start.start_s + time_s, text + self._site, self._site, SOURCE)
            )
        self._notices.warning(
            Code.PROTOCOL_CUES_DIFFERED,
            f"From {since_s:.1f} s to {now_s:.1f} s the participants at {self._site} had other "
            "cues than the rest, because an operator's move came late. The protocol is in step "
            "again, and exports mark that time as bad.",
            "Take the means from `dyadlink replay`.",
        )

    def _step(self) -> None:
        with self._lock:
            if self._course is None or (span := self._clock.span) is None:
                return
            zero_s = span.start_s
            reference = self._session.reference
            now_s = self._clock.to_session(now()) - zero_s
            stop_s = span.stop_s - zero_s
            self._learn(self._heard(), min(now_s, stop_s))
            course = self._course
            due = self._cues.due(now_s, stop_s)
        for cue in due.withdrawn:
            self._announcements.take_cue(withdrawal(cue, zero_s, self._site))
        for cue in due.markers:
            self._announcements.take_cue(as_marker(cue, zero_s, reference))
        for time_s, text in due.pulses:
            self._to_box(SessionMarker(zero_s + time_s, text, self._site, SOURCE))
        for time_s, name in due.stimuli:
            self._announcements.take(Control(zero_s + time_s, "play", name))
        if any(s >= self._joined_s and not text.startswith(PLAY) for s, text in due.markers):
            self._notices.info(Code.PROTOCOL_PROGRESS, describe_position(course, now_s))
