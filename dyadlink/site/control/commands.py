"""The commands that become markers and audio controls, and the checks that all commands share."""

from dyadlink.errors import DyadlinkError
from dyadlink.signals import SessionMarker, check_marker
from dyadlink.site.control.early import early_time_s
from dyadlink.site.control.remarks import describe_effect, is_remark
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import SiteContext
from dyadlink.streaming.audio.routing import OFF_DB, Routing, describe
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import Control

# The actions of `OperatorCommands`.
ACTIONS = ("mark", "mark_typed", "note", "mute", "talkback", "gain", "delay", "play")
# Those that also work before the start.
MIXER_ACTIONS = ("mute", "talkback", "gain", "delay")
# A stimulus with no time of its own plays this long after the slowest site can have heard of it,
# which leaves room for a lost packet and for any audio interface's buffer.
PLAY_LEAD_S = 0.3
MAX_PLAY_AHEAD_S = 86_400.0
# Whatever reads markers by their text, here or in another program, must not take a note such as
# "Block 4: p2 coughed" for a block, or "3" for a trigger code.
NOTE_PREFIX = "note: "


def require_running(context: SiteContext) -> float:
    """Returns the session time now. Raises DyadlinkError before the start and after the stop."""
    span = context.clock.span
    if span is None:
        advice = "Wait until every site is ready"
        if context.session.session.start == "manual":
            advice += ", and start it"
        raise DyadlinkError(f"The session has not started at {context.site}. {advice}.")
    session_s = context.session_now()
    if session_s >= span.stop_s:
        raise DyadlinkError(f"The session has ended at {context.site}, so nothing was sent.")
    return session_s


def absent_peers(link: Link, now_s: float) -> list[str]:
    return [name for name, peer in link.peers.items() if not peer.is_up(now_s)]


def with_delivery_note(answer: str, link: Link, now_s: float) -> str:
    """Returns a command's answer, with a sentence on the peers that will get it late, if any."""
    if absent := absent_peers(link, now_s):
        return f"{answer} It will reach {', '.join(absent)} when the link is back."
    return answer


def longest_round_trip_s(link: Link) -> float:
    estimates = [peer.estimate for peer in link.peers.values()]
    return max((estimate.round_trip_s for estimate in estimates if estimate), default=0.0)


class OperatorCommands:
    """Turns the requests in `ACTIONS` into markers and controls, and publishes those."""

    def __init__(self, context: SiteContext, link: Link, markers: MarkerBus) -> None:
        self._context = context
        self._link = link
        self._markers = markers
        self._routing = Routing(context.session)

    def execute(self, request: ControlRequest) -> str:
        if self._context.clock.span is None and request.action in MIXER_ACTIONS:
            answer = self._control_audio_early(request)
            return with_delivery_note(answer, self._link, self._context.now())
        session_s = require_running(self._context)
        elapsed_s = session_s - self._context.span.start_s
        if request.action in ("mark", "mark_typed"):
            answer = self._mark_and_describe(request, session_s, elapsed_s)
        elif request.action == "note":
            self._mark(session_s, NOTE_PREFIX + request.subject, "note")
            answer = f"Noted at {elapsed_s:.3f} s."
        else:
            answer = self._control_audio(request, session_s)
        return with_delivery_note(answer, self._link, self._context.now())

    def _mark_and_describe(
        self, request: ControlRequest, session_s: float, elapsed_s: float
    ) -> str:
        """Records an operator's marker. The answer says what it does to the blocks."""
        session = self._context.session
        text = request.subject
        # `dyadlink mark` is called by scripts, whose markers are recorded as they are.
        if request.action == "mark_typed" and is_remark(text, session):
            self._mark(session_s, NOTE_PREFIX + text, "note")
            return (
                f"Noted at {elapsed_s:.3f} s as a remark, which leaves the blocks as they are. "
                "To open a block with a long name, mark block/NAME."
            )
        self._mark(session_s, text, "operator")
        return f"Marked at {elapsed_s:.3f} s. {describe_effect(text, session)}".rstrip()

    def _mark(self, session_s: float, text: str, source: str) -> None:
        check_marker(text)
        self._markers.publish(SessionMarker(session_s, text, self._context.site, source))

    def _control_audio(self, request: ControlRequest, session_s: float) -> str:
        time_s = self._play_time_s(request, session_s) if request.action == "play" else session_s
        controls = self._valid_controls(request, time_s)
        for control in controls:
            self._markers.publish(control)
            self._mark(session_s, describe(control), "control")
        done = ", ".join(describe(control) for control in controls)
        return f"At {time_s - self._context.span.start_s:.3f} s: {done}."

    def _control_audio_early(self, request: ControlRequest) -> str:
        """Before the start nothing is recorded. `EarlyControls` marks what is in force then."""
        controls = self._valid_controls(request, early_time_s(self._markers.controls))
        for control in controls:
            self._markers.publish(control)
        done = ", ".join(describe(control) for control in controls)
        return f"Before the start: {done}."

    def _valid_controls(self, request: ControlRequest, time_s: float) -> list[Control]:
        """Returns a request's controls. All are checked before any is sent."""
        action = request.action
        assert action in ("mute", "talkback", "gain", "delay", "play")
        if not self._context.session.all_earphones:
            raise DyadlinkError(
                "No site of this session has an audio interface with earphones, so there is "
                'nothing to change. Give a site audio = { device = "..." }.'
            )
        value = max(OFF_DB, request.value) if action == "gain" else request.value
        return [
            self._routing.validate(Control(time_s, action, subject, request.target, value))
            for subject in self._subjects(request)
        ]

    def _subjects(self, request: ControlRequest) -> list[str]:
        """Returns whom a control is for. Talkback with no name is for the experimenters here."""
        if request.action != "talkback" or request.subject:
            return [request.subject]
        session = self._context.session
        site = self._context.site
        here = [name for name in session.microphones(site) if name in session.experimenters]
        if not here:
            raise DyadlinkError(
                f"No experimenter at {site} has a microphone. Add one under [experimenters] "
                "in the session file."
            )
        return here

    def _play_time_s(self, request: ControlRequest, session_s: float) -> float:
        """Returns the session time at which every site is to play a stimulus."""
        soonest_s = session_s + PLAY_LEAD_S + longest_round_trip_s(self._link)
        if request.at_s is None:
            return soonest_s
        start_s = self._context.span.start_s
        wanted_s = start_s + request.at_s
        if not soonest_s <= wanted_s <= session_s + MAX_PLAY_AHEAD_S:
            raise DyadlinkError(
                f"The session is at {session_s - start_s:.1f} s, so the sites cannot all play at "
                f"{request.at_s:g} s. Give a time from {soonest_s - start_s + 1:.0f} s on, "
                "within a day."
            )
        return wanted_s
