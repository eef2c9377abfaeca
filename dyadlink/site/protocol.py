"""Runs a session's protocol at one site, by that site's own clock.

Every site computes the same schedule from the session's id and the operators' actions, and makes
the cues itself. So no cue waits for the network.
"""

import threading
from collections.abc import Callable
from contextlib import ExitStack

from dyadlink.config.protocol import IN_STEP, OUT_OF_STEP, SOURCE
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.protocol.cues import PLAY, Cues, as_marker, withdrawal
from dyadlink.protocol.describe import describe_action, describe_position
from dyadlink.protocol.schedule import make_steps, seed_of
from dyadlink.protocol.state import JUMPS, ProtocolState
from dyadlink.runtime.threads import Worker
from dyadlink.signals import SessionMarker
from dyadlink.site.control.commands import longest_round_trip_s, require_running, with_delivery_note
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import AtStart, Service, SessionStart, SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import MAX_MOVES, Control, OperatorAction

CUES_EVERY_S = 0.005
# An operator's action takes effect this long after it is made. By then every site has heard of it,
# has told its pages, and has not yet scheduled the pulses and stimuli of that time.
ACTION_LEAD_S = 1.0
AUTOMATIC_START = OperatorAction(ACTION_LEAD_S, "start", "")


class ProtocolRunner(Service):
    """Emits the protocol's markers, trigger pulses and stimuli, from a thread of its own.

    The operators' actions travel in each site's state, so a site that was absent gets them all from
    any other. A command's thread calls `execute`. Any thread may read `state`, which is replaced
    whole. Times in this class count from the session's start.
    """

    def __init__(
        self,
        context: SiteContext,
        link: Link,
        markers: MarkerBus,
        send_pulse: Callable[[SessionMarker], None],
        start: SessionStart,
    ) -> None:
        protocol = context.session.protocol
        assert protocol is not None
        self._context = context
        self._link = link
        self._markers = markers
        self._send_pulse = send_pulse
        self._start = start.agreed
        self._joined_s = start.span.joined_s - start.span.start_s
        self._actions = self._peers_actions()
        if protocol.start == "automatic":
            self._actions |= {AUTOMATIC_START}
        seed = seed_of(protocol, start.agreed.session_id)
        steps = make_steps(protocol, list(context.session.participants), seed)
        self.state = ProtocolState(steps, seed, self._actions)
        self._cues = Cues(self.state, self._joined_s)
        self._lock = threading.Lock()  # for the actions, the state and the cues

    def open(self, stack: ExitStack) -> None:
        self._share_actions()
        notices = self._context.notices
        stack.enter_context(
            Worker("protocol", self._emit_cues, notices, CUES_EVERY_S, urgent=True, restarts=True)
        )

    def begin(self, start: SessionStart) -> None:
        """Tells the operator where the protocol stands, and of what it will not be able to do."""
        notices = self._context.notices
        steps = self.state.steps
        session_length_s = start.span.stop_s - start.span.start_s
        protocol_length_s = ACTION_LEAD_S + sum(step.duration_s for step in steps)
        if self._joined_s:
            notices.info(Code.PROTOCOL_PROGRESS, describe_position(self.state, self._joined_s))
        elif session_length_s < protocol_length_s:
            notices.warning(
                Code.PROTOCOL_TOO_LONG,
                f"The session ends after {session_length_s:g} s, but its protocol takes "
                f"{protocol_length_s:g} s.",
                "To run all of it, give a longer --duration, or none.",
            )
        if any(step.block.stimuli for step in steps) and not self._context.session.all_earphones:
            notices.warning(
                Code.PROTOCOL_SILENT,
                "The protocol's stimuli are marked but not played, as no site has an audio "
                "interface with earphones.",
                'Give a site audio = { device = "..." }.',
            )

    def execute(self, request: ControlRequest) -> str:
        """Runs `dyadlink protocol SUBJECT`, and returns a sentence for the operator.

        The request's `value` is the block to start at or jump to, or the step to skip, counted
        from 1. With 0 it is the first block for a start, and the present one for a skip or repeat.
        """
        with self._lock:
            elapsed_s = self._elapsed_s()
            if request.subject == "status":
                return describe_position(self.state, elapsed_s)
            if len(self._actions) >= MAX_MOVES:
                raise DyadlinkError(
                    f"A protocol takes {MAX_MOVES} pauses, resumes and skips at most. Go on in a "
                    "new session, with `dyadlink protocol start --from`."
                )
            if request.subject in JUMPS:
                self._require_peers_to_read_jumps()
            time_s = round(elapsed_s + ACTION_LEAD_S + longest_round_trip_s(self._link), 3)
            target = self._target(request, elapsed_s)
            action = self.state.make_action(request.subject, self._context.site, time_s, target)
            self._add_actions(frozenset([action]), elapsed_s)
            return describe_action(self.state, action)

    def _target(self, request: ControlRequest, elapsed_s: float) -> int:
        """Returns the index of the step to skip, or else the number of a block."""
        number = int(request.value)
        if request.subject == "skip":
            return number - 1 if number else self.state.at(elapsed_s).index
        if number or request.subject == "goto":
            return number
        if request.subject != "repeat":
            return 1
        latest = self.state.latest_block(elapsed_s)
        if latest is None:
            raise DyadlinkError("No block has begun yet, so there is none to repeat.")
        return latest

    def _require_peers_to_read_jumps(self) -> None:
        for peer in self._link.peers.values():
            state = peer.state
            if state and state.start == self._start and not state.reads_jumps:
                raise DyadlinkError(
                    f"Site {peer.name} runs an earlier dyadlink, which cannot repeat or go to a "
                    "block. Go on in a new session, with `dyadlink protocol start --from`."
                )

    def _elapsed_s(self) -> float:
        return self._context.session_now() - self._start.start_s

    def _peers_actions(self) -> frozenset[OperatorAction]:
        actions: set[OperatorAction] = set()
        for peer in self._link.peers.values():
            state = peer.state
            if state and state.start == self._start:
                actions.update(state.moves)
        return frozenset(actions)

    def _share_actions(self) -> None:
        self._link.update_state(moves=sorted(self._actions)[:MAX_MOVES], reads_jumps=True)

    def _add_actions(self, actions: frozenset[OperatorAction], elapsed_s: float) -> None:
        if actions <= self._actions:
            return
        # The earliest are kept, so that sites which reach the limit together still agree.
        self._actions = frozenset(sorted(self._actions | actions)[:MAX_MOVES])
        self._share_actions()
        before = self.state
        self.state = ProtocolState(before.steps, before.seed, self._actions)
        self._cues.replan(self.state)
        diverged_s = max(self._joined_s, self.state.diverges_at(before))
        if diverged_s < elapsed_s:
            self._report_out_of_step(diverged_s, elapsed_s)

    def _report_out_of_step(self, from_s: float, to_s: float) -> None:
        """Marks a time in which this site gave other cues than it would have with every action."""
        site = self._context.site
        for time_s, prefix in ((from_s, OUT_OF_STEP), (to_s, IN_STEP)):
            marker = SessionMarker(self._start.start_s + time_s, prefix + site, site, SOURCE)
            self._markers.publish(marker)
        self._context.notices.warning(
            Code.PROTOCOL_CUES_DIFFERED,
            f"From {from_s:.1f} s to {to_s:.1f} s the participants at {site} had other "
            "cues than the rest, because an operator's command came late. The protocol is in step "
            "again, and exports mark that time as bad.",
            "Take the means from `dyadlink replay`.",
        )

    def _emit_cues(self) -> None:
        context = self._context
        start_s = self._start.start_s
        with self._lock:
            elapsed_s = self._elapsed_s()
            stop_s = context.span.stop_s - start_s
            self._add_actions(self._peers_actions(), min(elapsed_s, stop_s))
            state = self.state
            due = self._cues.due(elapsed_s, stop_s)
        for cue in due.withdrawn:
            self._markers.record_cue(withdrawal(cue, start_s, context.site))
        for cue in due.markers:
            self._markers.record_cue(as_marker(cue, start_s, context.session.reference))
        for time_s, text in due.pulses:
            self._send_pulse(SessionMarker(start_s + time_s, text, context.site, SOURCE))
        for time_s, name in due.stimuli:
            self._markers.record(Control(start_s + time_s, "play", name))
        live_texts = [text for time_s, text in due.markers if time_s >= self._joined_s]
        if any(not text.startswith(PLAY) for text in live_texts):
            context.notices.info(Code.PROTOCOL_PROGRESS, describe_position(state, elapsed_s))


def execute_protocol_command(
    context: SiteContext, link: Link, runner: AtStart[ProtocolRunner], request: ControlRequest
) -> str:
    """The handler of the `protocol` command, which can come before there is a runner."""
    require_running(context)
    if runner.service is None:
        raise DyadlinkError("The session is only just starting. Try again.")
    answer = runner.service.execute(request)
    if request.subject == "status":
        return answer
    return with_delivery_note(answer, link, context.now())
