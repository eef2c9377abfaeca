"""Answers the page's requests for the latest markers and notices."""

from typing import Any

from aiohttp import web

from dyadlink.monitor.charts.session_history import MAX_LOG_ENTRIES, SessionHistory
from dyadlink.monitor.panel import json_response, query_number


class LogEndpoint:
    def __init__(self, past: SessionHistory) -> None:
        self._past = past

    def handle(self, topic: str, payload: Any) -> None:
        pass

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/log", self._get)]

    async def _get(self, request: web.Request) -> web.Response:
        return json_response(
            {"kept": MAX_LOG_ENTRIES, "entries": self._past.log(query_number(request, "after", 0))}
        )
