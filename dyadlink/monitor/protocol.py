"""Answers the participant's page, and the protocol's panel on the experimenter's."""

import math
from collections.abc import Callable
from typing import Any

from aiohttp import web

from dyadlink.config.protocol import WORDS
from dyadlink.monitor.messages import PROTOCOL_VIEW, TICK, ProtocolView, Tick
from dyadlink.monitor.panel import STATIC, json_response
from dyadlink.notices import Code, Notice, Severity
from dyadlink.protocol.state import ProtocolSegment, ProtocolState
from dyadlink.runtime.clock import now

Json = dict[str, Any]

# A page asks four times a second, and no block is shorter than a tenth.
CUES_AHEAD = 12
# A participant's page that has not asked for this long is closed, and a daemon is stuck.
SILENT_S = 3.0
# Long enough for a reload.
MISSED_S = 5.0


class ProtocolPages:
    """`warn` passes a warning on to the operator."""

    def __init__(self, warn: Callable[[Notice], None]) -> None:
        self._warn = warn
        self._programme: ProtocolView | None = None
        self._tick: Tick | None = None
        self._asked_s: dict[str, float] = {}

    def handle(self, topic: str, payload: Any) -> None:
        if topic == PROTOCOL_VIEW:
            self._programme = payload
        elif topic == TICK:
            self._tick = payload
            self._miss_pages()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/participant", _page),
            web.get("/api/participant", self._for_participant),
            web.get("/api/protocol", self._for_experimenter),
        ]

    def _miss_pages(self) -> None:
        """Only those that were open: some protocols need none."""
        course, now_s = self._standing()
        if course is None or now_s is None or course.at(now_s).phase != "running":
            return
        for name, asked_s in list(self._asked_s.items()):
            if now() - asked_s > MISSED_S:
                del self._asked_s[name]
                warning = Notice(
                    Code.PARTICIPANT_PAGE_CLOSED,
                    Severity.WARNING,
                    f"The page of {name} is closed or cut off at {now_s:.0f} s, so they see no "
                    "cues.",
                    "Pause the protocol, and open the page again from its link.",
                    participant=name,
                )
                self._warn(warning)

    def _standing(self) -> tuple[ProtocolState | None, float | None]:
        course = self._programme.state if self._programme else None
        if course is None or self._tick is None:
            return None, None
        return course, self._tick.elapsed_s + now() - self._tick.local_s

    async def _for_participant(self, request: web.Request) -> web.Response:
        """Nothing in it may tell of a result."""
        if (programme := self._programme) is None:
            return json_response({"refusal": "This site runs no protocol, or is still starting."})
        here = programme.participants
        name = request.query.get("name", here[0] if len(here) == 1 else None)
        if name not in here:
            names = " or ".join(f"?name={one}" for one in here)
            remedy = f"End the address with {names}." if here else "Use another site's."
            return json_response(
                {"refusal": f"This page is of no participant at this site. {remedy}"}
            )
        self._asked_s[name] = now()
        course, now_s = self._standing()
        ahead = course.ahead(now_s, CUES_AHEAD) if course and now_s is not None else []
        return json_response(
            {
                "now_s": now_s,
                "is_stuck": self._tick is not None and now() - self._tick.local_s > SILENT_S,
                "words": WORDS | programme.protocol.words,
                "countdown": programme.protocol.countdown,
                "cues": [_cue(course, stretch, name) for stretch in ahead if course],
            }
        )

    async def _for_experimenter(self, _: web.Request) -> web.Response:
        if (programme := self._programme) is None:
            return json_response({})
        pages = [
            {"name": name, "is_open": now() - self._asked_s.get(name, -math.inf) < SILENT_S}
            for name in programme.participants
        ]
        course, now_s = self._standing()
        if course is None or now_s is None:
            return json_response({"pages": pages, "phase": "no session"})
        stretch = course.at(now_s)
        steps = course.steps
        told = {"pages": pages, "phase": stretch.phase, "n_blocks": steps[-1].number}
        if stretch.phase in ("waiting", "finished"):
            return json_response(told)
        step = steps[stretch.index]
        later = steps[stretch.index + 1 :]
        left_s = step.duration_s - stretch.done_s
        left_s -= now_s - stretch.start_s if stretch.phase == "running" else 0
        return json_response(
            told
            | {
                "step": stretch.index + 1,
                "number": step.number,
                "is_gap": step.is_gap,
                "label": str(step.label),
                "next": next((str(s.label) for s in later if s.number > step.number), None),
                "left_s": left_s,
                "share_done": 1 - left_s / step.duration_s,
                "all_left_s": left_s + sum(one.duration_s for one in later),
            }
        )


async def _page(_: web.Request) -> web.FileResponse:
    return web.FileResponse(STATIC / "participant.html")


def _cue(course: ProtocolState, stretch: ProtocolSegment, name: str) -> Json:
    """An endless stretch's time is null."""
    cue: Json = {"start_s": stretch.start_s, "end_s": stretch.end_s, "phase": stretch.phase}
    if stretch.phase != "running":
        return cue
    step = course.steps[stretch.index]
    return cue | {
        "phase": "gap" if step.is_gap else "block",
        "number": step.number,
        # Not the stretch's end, which a pause that is on its way cuts short.
        "due_s": stretch.start_s + step.duration_s - stretch.done_s,
        "role": step.label.roles[name],
        "is_practice": step.label.is_practice,
        "title": step.block.title,
        "text": step.block.text,
        "questions": step.block.questions,
    }
