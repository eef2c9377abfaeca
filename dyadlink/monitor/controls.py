"""Passes the page's requests to the daemon, and its answers back."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Any

from aiohttp import web

from dyadlink.monitor.messages import PageReply, PageRequest
from dyadlink.monitor.panel import json_response
from dyadlink.runtime.clock import now

ANSWER_S = 4.0
VERBS = ("command", "stop", "acknowledge")


class Controls:
    def __init__(self, to_daemon: Callable[[PageRequest], None]) -> None:
        self._to_daemon = to_daemon
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[PageReply]] = {}

    def handle(self, topic: str, payload: Any) -> None:
        waiting = self._waiting.get(payload.number) if topic == "reply" else None
        if waiting and not waiting.done():
            waiting.set_result(payload)

    def routes(self) -> list[web.RouteDef]:
        return [web.post(f"/api/{{verb:{'|'.join(VERBS)}}}", self._post)]

    async def _post(self, request: web.Request) -> web.Response:
        verb = request.match_info["verb"]
        body = await request.read()
        call = PageRequest(next(self._numbers), verb, body, now() + ANSWER_S / 2)
        self._waiting[call.number] = asyncio.get_running_loop().create_future()
        try:
            self._to_daemon(call)
            _, text, is_error = await asyncio.wait_for(self._waiting[call.number], ANSWER_S)
        except TimeoutError:
            text = "The site did not answer. Look at its terminal before you try again."
            is_error = True
        finally:
            del self._waiting[call.number]
        return json_response({"text": text, "is_error": is_error})
