"""The route `/api/log`: the latest markers and notices."""

from typing import Any

from aiohttp import web

from dyadlink.monitor.charts.session_history import MAX_LOG_ENTRIES, SessionHistory
from dyadlink.monitor.panel import json_response, query_number


class LogEndpoint:
    """The panel that returns the entries whose number is above the query's `after`."""

    def __init__(self, history: SessionHistory) -> None:
        self._history = history

    def handle(self, topic: str, payload: Any) -> None:
        """Does nothing: the history's owner keeps it current."""

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/log", self._get)]

    async def _get(self, request: web.Request) -> web.Response:
        entries = self._history.log(after=query_number(request, "after", 0))
        return json_response({"kept": MAX_LOG_ENTRIES, "entries": entries})
