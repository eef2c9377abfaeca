"""The HTTP routes of the charts, under /api/charts/."""

import importlib.util
import pickle
import threading
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from aiohttp import web

from dyadlink.html.heads import Head
from dyadlink.monitor.charts import brain, synchrony
from dyadlink.monitor.charts.blocks import completed_blocks
from dyadlink.monitor.charts.inputs import ChartInputs, Json
from dyadlink.monitor.charts.messages import FRAME, UNCLEANED, ChartFrame, ComparisonKey, Period
from dyadlink.monitor.charts.recent import RecentData
from dyadlink.monitor.charts.session_history import SessionHistory
from dyadlink.monitor.messages import STATUS
from dyadlink.monitor.panel import json_response, query_number

# Reads a request's query, and returns one chart's data.
ChartView = Callable[[ChartInputs, web.Request], Json]


class Charts:
    """The monitor's panel of charts for a live session.

    It keeps the recent frames itself, and reads the rest from `history`, which its owner keeps
    current. A request names a comparison ("link"), band, participant ("brain") or channel by its
    index in the answer of /api/charts/outline.
    """

    def __init__(self, history: SessionHistory) -> None:
        self._history = history
        self._recent = RecentData()
        self._heads: dict[str, Head] = {}  # made at the first request
        self._now_s = 0.0
        # A live monitor has one thread. In a playback, the engine's thread adds data meanwhile.
        self._lock = threading.Lock()

    def handle(self, topic: str, payload: Any) -> None:
        """Handles a message from the site."""
        if topic == FRAME:
            frame = pickle.loads(payload)  # from this site's own engine
            self._now_s = max(self._now_s, frame.end_s)
            self._recent.add(frame)
        elif topic == UNCLEANED:
            self._recent.add(ChartFrame(traces=payload))
        elif topic == STATUS and payload["phase"] == "recording":
            # Time goes on when the engine does not, so that its last values are not shown as live.
            self._now_s = max(self._now_s, payload["elapsed_s"] or 0.0)

    def routes(self) -> list[web.RouteDef]:
        routes = [web.get("/plotly.min.js", _plotly)]
        for name, view in VIEWS.items():
            routes.append(web.get(f"/api/charts/{name}", self._handler(view)))
        return routes

    def _recent_and_time(self, request: web.Request) -> tuple[RecentData, float]:
        """Returns the recent data and the time that a request is to see. The lock is held."""
        return self._recent, self._now_s

    def _handler(self, view: ChartView) -> Callable[[web.Request], Awaitable[web.Response]]:
        async def handle(request: web.Request) -> web.Response:
            schema = self._history.schema
            if schema is None:
                return json_response({})
            if not self._heads:
                self._heads = {name: Head(channels) for name, channels in schema.brains.items()}
            with self._lock:
                recent, now_s = self._recent_and_time(request)
                inputs = ChartInputs(schema, self._heads, self._history, recent, now_s)
                return json_response(view(inputs, request))

        return handle


async def _plotly(_: web.Request) -> web.StreamResponse:
    """Serves plotly.js from the installed package, without the time that importing that takes."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise web.HTTPNotFound(text="The package plotly is missing. Install dyadlink again.")
    return web.FileResponse(Path(spec.origin).with_name("package_data") / "plotly.min.js")


def _outline(inputs: ChartInputs, _: web.Request) -> Json:
    return synchrony.outline(inputs)


def _time_courses(inputs: ChartInputs, request: web.Request) -> Json:
    comparison = _comparison(inputs, request) if inputs.schema.comparisons else None
    seconds = max(0.0, query_number(request, "seconds", 0))
    return synchrony.time_courses(inputs, comparison, seconds)


def _verdict(inputs: ChartInputs, request: web.Request) -> Json:
    return synchrony.verdict(inputs, _comparison(inputs, request))


def _pairs(inputs: ChartInputs, request: web.Request) -> Json:
    comparison = _comparison(inputs, request)
    return synchrony.pairs(inputs, comparison, _band(inputs, request), _period(request))


def _voices(inputs: ChartInputs, request: web.Request) -> Json:
    _, source, target = _comparison(inputs, request)
    participants = [source] if source == target else [source, target]
    return synchrony.voices(inputs, participants, _band(inputs, request), _period(request))


def _blocks(inputs: ChartInputs, request: web.Request) -> Json:
    if not inputs.schema.comparisons:
        return {}
    return completed_blocks(inputs, _comparison(inputs, request))


def _trfs(inputs: ChartInputs, request: web.Request) -> Json:
    name, channel = _participant_and_channel(inputs, request)
    return brain.trfs(inputs, name, channel if "channel" in request.query else None)


def _signals(inputs: ChartInputs, request: web.Request) -> Json:
    name, first_channel = _participant_and_channel(inputs, request)
    return brain.signals(inputs, name, first_channel)


# By the last part of the route.
VIEWS: dict[str, ChartView] = {
    "outline": _outline,
    "courses": _time_courses,
    "verdict": _verdict,
    "pairs": _pairs,
    "voices": _voices,
    "blocks": _blocks,
    "responses": _trfs,
    "signals": _signals,
}


def _comparison(inputs: ChartInputs, request: web.Request) -> ComparisonKey:
    comparisons = inputs.schema.comparisons
    return comparisons[_index(request, "link", len(comparisons))]


def _band(inputs: ChartInputs, request: web.Request) -> int:
    return _index(request, "band", len(inputs.schema.bands))


def _period(request: web.Request) -> Period:
    return "session" if request.query.get("over") == "session" else "lately"


def _participant_and_channel(inputs: ChartInputs, request: web.Request) -> tuple[str, int]:
    brains = inputs.schema.brains
    name = list(brains)[_index(request, "brain", len(brains))]
    return name, _index(request, "channel", len(brains[name]))


def _index(request: web.Request, parameter: str, count: int) -> int:
    """Returns a query parameter that chooses one of `count` things. By default it is the first."""
    index = int(query_number(request, parameter, 0))
    if not 0 <= index < count:
        raise web.HTTPBadRequest(text=f"This session has no {parameter} {index}. Reload the page.")
    return index
