"""The route `/api/status`, for a running site or for the playback of a recording.

A page uses long polling: it sends the number of the last status that it has as `after`, and the
answer waits for a newer one. That keeps a background tab current, whose timers the browser slows.
"""

import asyncio
import contextlib
import math
import time
import uuid
from collections.abc import Callable
from typing import Any

from aiohttp import web

from dyadlink.monitor.listen_socket import Tokens
from dyadlink.monitor.messages import STATUS
from dyadlink.monitor.open_pages import OpenPages
from dyadlink.monitor.panel import json_response, query_number
from dyadlink.monitor.verdicts import make_verdicts

FORMAT_VERSION = 1
# An older status is not live. A site reports five times a second.
STALE_S = 2.0
# The longest that a page's request waits for a new status.
LONG_POLL_S = 0.5


class StatusEndpoint:
    """The panel that serves a running site's latest status, with its age and the verdicts.

    `on_page_poll` is called for each request from a page. A script's request has no `after`.
    `pages` has those that name themselves in the query's `page`, until they post to /api/leave.
    """

    def __init__(
        self, status: dict[str, Any], tokens: Tokens | None, on_page_poll: Callable[[], None]
    ) -> None:
        self._on_page_poll = on_page_poll
        self.pages = OpenPages()
        participant_query = f"token={tokens.participant}" if tokens else ""
        self._constant_fields = _header("live") | {"participant_query": participant_query}
        self._status = status
        self._received_s = time.monotonic()
        self._number = 0
        self._next_status = asyncio.Event()

    @property
    def has_ended(self) -> bool:
        """Whether the site's last status has come."""
        return bool(self._status["phase"] == "ended")

    def handle(self, topic: str, payload: Any) -> None:
        if topic == STATUS:
            self._status = payload
            self._received_s = time.monotonic()
            self._number += 1
            self._next_status.set()
            self._next_status = asyncio.Event()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/status", self._get), web.post("/api/leave", self._post_leave)]

    async def _post_leave(self, request: web.Request) -> web.Response:
        self.pages.note_leaving(request.query.get("page", ""))
        return json_response({})

    async def _get(self, request: web.Request) -> web.Response:
        if page := request.query.get("page"):
            self.pages.note_poll(page)
        if "after" in request.query:
            self._on_page_poll()
        if query_number(request, "after", math.nan) == self._number:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._next_status.wait(), LONG_POLL_S)
        age_s = self._status["age_s"] + time.monotonic() - self._received_s
        current_fields = {
            "number": self._number,
            "age_s": age_s,
            "is_live": age_s < STALE_S,
            "verdicts": make_verdicts(self._status),
        }
        return json_response(self._constant_fields | self._status | current_fields)


class PlaybackStatusEndpoint:
    """The panel that tells the page that this is a playback, with no sites and no controls."""

    def __init__(self, session: str) -> None:
        self._status = _header("playback") | {
            "session": session,
            "sites": [],
            "alarms": [],
            "number": 0,
            "is_live": True,
        }

    def handle(self, topic: str, payload: Any) -> None:
        """Does nothing: this status never changes."""

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/status", self._get)]

    async def _get(self, request: web.Request) -> web.Response:
        if "after" in request.query:
            await asyncio.sleep(LONG_POLL_S)
        return json_response(self._status)


def _header(mode: str) -> dict[str, Any]:
    """Returns the first fields. A page reloads itself when it sees another `instance`."""
    return {"format_version": FORMAT_VERSION, "mode": mode, "instance": uuid.uuid4().hex}
