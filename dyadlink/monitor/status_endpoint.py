"""Answers `/api/status`: of a running site, or of a recording."""

import asyncio
import contextlib
import math
import time
import uuid
from collections.abc import Callable
from typing import Any

from aiohttp import web

from dyadlink.monitor.listen_socket import Tokens
from dyadlink.monitor.panel import json_response, query_number
from dyadlink.monitor.verdicts import make_verdicts

FORMAT_VERSION = 1
# A site reports five times a second.
STALE_S = 2.0
# The longest that a page's request waits for news.
HOLD_S = 0.5


class StatusEndpoint:
    """`on_page` is called whenever a page asks, which unlike a script says what it has seen."""

    def __init__(
        self, first: dict[str, Any], tokens: Tokens | None, on_page: Callable[[], None]
    ) -> None:
        self._on_page = on_page
        self._fixed = _heading("live") | {
            "participant_query": f"token={tokens.participant}" if tokens else ""
        }
        self._status = first
        self._taken_s = time.monotonic()
        self._number = 0
        self._news = asyncio.Event()

    def handle(self, topic: str, payload: Any) -> None:
        if topic == "status":
            self._status = payload
            self._taken_s = time.monotonic()
            self._number += 1
            self._news.set()
            self._news = asyncio.Event()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/status", self._get)]

    async def _get(self, request: web.Request) -> web.Response:
        if "after" in request.query:
            self._on_page()
        # Waiting here, and not on a timer of the page's, keeps a tab in the background current.
        if query_number(request, "after", math.nan) == self._number:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), HOLD_S)
        age_s = self._status["age_s"] + time.monotonic() - self._taken_s
        current = {"number": self._number, "age_s": age_s, "is_live": age_s < STALE_S}
        return json_response(
            self._fixed | self._status | current | {"verdicts": make_verdicts(self._status)}
        )


class PlaybackStatusEndpoint:
    """Tells the page that it plays a recording back, and so has no status and no controls."""

    def __init__(self, session: str) -> None:
        self._status = _heading("playback") | {"session": session, "sites": [], "alarms": []}

    def handle(self, topic: str, payload: Any) -> None:
        pass

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/status", self._get)]

    async def _get(self, request: web.Request) -> web.Response:
        if "after" in request.query:
            await asyncio.sleep(HOLD_S)
        return json_response(self._status | {"number": 0, "is_live": True})


def _heading(mode: str) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "mode": mode, "instance": uuid.uuid4().hex}
