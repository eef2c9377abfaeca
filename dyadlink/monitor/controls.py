"""The routes of the page's controls: requests go to the daemon, and its replies come back."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Any

from aiohttp import web

from dyadlink.monitor.messages import REPLY, PageReply, PageRequest
from dyadlink.monitor.panel import json_response
from dyadlink.runtime.clock import now

REPLY_TIMEOUT_S = 4.0
# The daemon must begin a request within this time, which leaves time to finish it and to reply.
BEGIN_WITHIN_S = REPLY_TIMEOUT_S / 2
VERBS = ("command", "stop", "acknowledge")


class Controls:
    """The panel that forwards each POST to /api/VERB to the daemon, which parses its body."""

    def __init__(self, send_to_daemon: Callable[[PageRequest], None]) -> None:
        self._send_to_daemon = send_to_daemon
        self._numbers = itertools.count()
        self._pending: dict[int, asyncio.Future[PageReply]] = {}  # by the request's number

    def handle(self, topic: str, payload: Any) -> None:
        if topic != REPLY:
            return
        future = self._pending.get(payload.number)
        if future and not future.done():
            future.set_result(payload)

    def routes(self) -> list[web.RouteDef]:
        any_verb = "|".join(VERBS)
        return [web.post(f"/api/{{verb:{any_verb}}}", self._post)]

    async def _post(self, request: web.Request) -> web.Response:
        body = await request.read()
        reply = await self._ask_daemon(request.match_info["verb"], body)
        return json_response({"text": reply.text, "is_error": reply.is_error})

    async def _ask_daemon(self, verb: str, body: bytes) -> PageReply:
        number = next(self._numbers)
        self._pending[number] = asyncio.get_running_loop().create_future()
        try:
            self._send_to_daemon(PageRequest(number, verb, body, now() + BEGIN_WITHIN_S))
            return await asyncio.wait_for(self._pending[number], REPLY_TIMEOUT_S)
        except TimeoutError:
            text = "The site did not answer. Look at its terminal before you try again."
            return PageReply(number, text, is_error=True)
        finally:
            del self._pending[number]
