"""The routes of the protocol: the participant's page, and the progress on the operator's page."""

import math
from typing import Any

from aiohttp import web

from dyadlink.config.protocol import WORDS
from dyadlink.monitor.messages import PROTOCOL_VIEW, TICK, ProtocolView, Tick
from dyadlink.monitor.panel import STATIC, json_response
from dyadlink.notices import Code, Notices
from dyadlink.protocol.state import ProtocolSegment, ProtocolState
from dyadlink.runtime.clock import now

Json = dict[str, Any]

# A page polls four times a second, and no block is shorter than a tenth of a second.
CUES_AHEAD = 12
# After this long, a page that has not polled counts as closed, and a daemon with no tick as hung.
SILENCE_S = 3.0
# A closed page raises an alarm after this long, which is enough for a reload.
ALARM_AFTER_S = 5.0


class ProtocolPages:
    """The panel that serves the protocol's cues and progress, and notices when a page is closed.

    A participant's page gets its cues in advance, and shows each on time by its own clock.
    """

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._view: ProtocolView | None = None
        self._tick: Tick | None = None
        self._last_poll_s: dict[str, float] = {}  # by participant, on the local clock

    def handle(self, topic: str, payload: Any) -> None:
        if topic == PROTOCOL_VIEW:
            self._view = payload
        elif topic == TICK:
            self._tick = payload
            self._check_for_closed_pages()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/participant", _participant_page),
            web.get("/api/participant", self._get_cues),
            web.get("/api/protocol", self._get_progress),
            web.get("/api/protocol/blocks", self._get_blocks),
        ]

    def _state_and_time(self) -> tuple[ProtocolState, float] | None:
        """Returns the protocol's state and the seconds since the session's start, once it runs."""
        if self._view is None or self._view.state is None or self._tick is None:
            return None
        return self._view.state, self._tick.elapsed_s + now() - self._tick.local_s

    def _check_for_closed_pages(self) -> None:
        """Only pages that have been open count, since some protocols need none.

        An alarm lasts, also through a pause, until the page is back or the protocol has finished.
        """
        current = self._state_and_time()
        if current is None:
            return
        state, elapsed_s = current
        phase = state.at(elapsed_s).phase
        for name, last_poll_s in self._last_poll_s.items():
            if phase == "finished":
                self._notices.clear_alarm(Code.PARTICIPANT_PAGE_CLOSED, participant=name)
            elif phase == "running" and now() - last_poll_s > ALARM_AFTER_S:
                self._notices.raise_alarm(
                    Code.PARTICIPANT_PAGE_CLOSED,
                    f"The page of {name} is closed or disconnected at {elapsed_s:.0f} s, so they "
                    "see no cues.",
                    "Pause the protocol, and open the page again from its link.",
                    participant=name,
                )

    async def _get_cues(self, request: web.Request) -> web.Response:
        """Answers a participant's page. Nothing in the answer may reveal a result."""
        view = self._view
        if view is None:
            return json_response({"refusal": "This site runs no protocol, or is still starting."})
        only_participant = view.participants[0] if len(view.participants) == 1 else None
        name = request.query.get("name", only_participant)
        if name not in view.participants:
            return json_response({"refusal": _unknown_participant(view.participants)})
        self._last_poll_s[name] = now()
        text = f"The page of {name} is open again."
        self._notices.clear_alarm(Code.PARTICIPANT_PAGE_CLOSED, text, participant=name)

        elapsed_s = None
        cues = []
        if current := self._state_and_time():
            state, elapsed_s = current
            cues = [_cue(state, segment, name) for segment in state.ahead(elapsed_s, CUES_AHEAD)]
        return json_response(
            {
                "now_s": elapsed_s,
                "is_stuck": self._tick is not None and now() - self._tick.local_s > SILENCE_S,
                "words": WORDS | view.protocol.words,
                "countdown": view.protocol.countdown,
                "cues": cues,
            }
        )

    async def _get_progress(self, _: web.Request) -> web.Response:
        """Answers the operator's page."""
        if self._view is None:
            return json_response({})
        pages = [{"name": name, "is_open": self._is_open(name)} for name in self._view.participants]
        current = self._state_and_time()
        if current is None:
            return json_response({"pages": pages, "phase": "no session"})
        state, elapsed_s = current
        return json_response({"pages": pages} | _progress(state, elapsed_s))

    async def _get_blocks(self, _: web.Request) -> web.Response:
        """Answers with the blocks' names in their order. There are none before the start."""
        steps = self._view.state.steps if self._view and self._view.state else []
        return json_response([str(step.label) for step in steps if not step.is_gap])

    def _is_open(self, name: str) -> bool:
        return now() - self._last_poll_s.get(name, -math.inf) < SILENCE_S


async def _participant_page(_: web.Request) -> web.FileResponse:
    return web.FileResponse(STATIC / "participant.html")


def _unknown_participant(participants: list[str]) -> str:
    """Returns the message for an address that names none of this site's participants."""
    if not participants:
        return "This site has no participant. Use another site's page."
    queries = " or ".join(f"?name={name}" for name in participants)
    return f"This address names no participant at this site. End it with {queries}."


def _progress(state: ProtocolState, elapsed_s: float) -> Json:
    """Returns the protocol's phase and, while it runs or is paused, its step and the time left."""
    segment = state.at(elapsed_s)
    progress: Json = {
        "phase": segment.phase,
        "n_blocks": state.steps[-1].number,
        "latest_block": state.latest_block(elapsed_s),
    }
    if segment.phase in ("waiting", "finished"):
        return progress

    step = state.steps[segment.index]
    later_steps = state.steps[segment.index + 1 :]
    # A gap has the number of the block that follows it.
    later_labels = (str(later.label) for later in later_steps if later.number > step.number)
    left_s = step.duration_s - segment.done_s
    if segment.phase == "running":
        left_s -= elapsed_s - segment.start_s
    return progress | {
        "step": segment.index + 1,
        "number": step.number,
        "is_gap": step.is_gap,
        "label": str(step.label),
        "next": next(later_labels, None),
        "left_s": left_s,
        "share_done": 1 - left_s / step.duration_s,
        "all_left_s": left_s + sum(later.duration_s for later in later_steps),
    }


def _cue(state: ProtocolState, segment: ProtocolSegment, name: str) -> Json:
    """Returns what participant `name` sees during a segment. An infinite time is sent as null."""
    cue: Json = {"start_s": segment.start_s, "end_s": segment.end_s, "phase": segment.phase}
    if segment.phase != "running":
        return cue
    step = state.steps[segment.index]
    return cue | {
        "phase": "gap" if step.is_gap else "block",
        "number": step.number,
        # The countdown's end. The segment ends earlier if a pause has been scheduled.
        "due_s": segment.start_s + step.duration_s - segment.done_s,
        "role": step.label.roles[name],
        "is_practice": step.label.is_practice,
        "title": step.block.title,
        "text": step.block.text,
        "questions": step.block.questions,
    }
