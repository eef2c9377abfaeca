"""The charts' routes, and the live session behind them."""

import importlib.util
import pickle
import threading
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from aiohttp import web

from dyadlink.html.heads import Head
from dyadlink.monitor.charts import brain, synchrony
from dyadlink.monitor.charts.blocks import describe_blocks
from dyadlink.monitor.charts.messages import FRAME, UNCLEANED, Frame, Link, Over
from dyadlink.monitor.charts.recent import RecentData
from dyadlink.monitor.charts.session_history import SessionHistory
from dyadlink.monitor.charts.synchrony import Json, Moment
from dyadlink.monitor.panel import as_json, number


class Charts:
    """A page names links, bands, people and channels by their places in the outline."""

    def __init__(self, past: SessionHistory) -> None:
        self._past = past
        self._present = RecentData()
        self._heads: dict[str, Head] = {}
        self._now_s = 0.0
        self._lock = threading.Lock()  # for a playback, whose engine has a thread

    def take(self, topic: str, payload: Any) -> None:
        if topic == FRAME:
            frame = pickle.loads(payload)  # from this site's own engine
            self._now_s = max(self._now_s, frame.end_s)
            self._present.add(frame)
        elif topic == UNCLEANED:
            self._present.add(Frame(stretches=payload))
        elif topic == "status" and payload["phase"] == "recording":
            # Time goes on when the engine does not, so that its last values do not pass for live.
            self._now_s = max(self._now_s, payload["elapsed_s"] or 0.0)

    def routes(self) -> list[web.RouteDef]:
        views = (_outline, _courses, _verdict, _pairs, _voices, _responses, _signals)
        return [
            web.get("/plotly.min.js", _plotly),
            web.get("/api/charts/blocks", self._blocks),
            *(web.get(f"/api/charts/{view.__name__[1:]}", self._serve(view)) for view in views),
        ]

    async def _blocks(self, request: web.Request) -> web.Response:
        if (outline := self._past.outline) is None or not outline.links:
            return as_json({})
        link = _place(request, "link", len(outline.links))
        with self._lock:
            now_s = self._look(request)[1]
            ended = [block for block in self._past.blocks if block.end_s <= now_s]
        return as_json(describe_blocks(outline, outline.links[link], ended))

    def _look(self, request: web.Request) -> tuple[RecentData, float]:
        return self._present, self._now_s

    def _serve(
        self, view: Callable[[Moment, web.Request], Json]
    ) -> Callable[[web.Request], Awaitable[web.Response]]:
        async def answer(request: web.Request) -> web.Response:
            if (outline := self._past.outline) is None:
                return as_json({})
            self._heads = self._heads or {name: Head(c) for name, c in outline.brains.items()}
            kept = outline, self._heads, self._past.history, self._past.marks
            with self._lock:
                return as_json(view(Moment(*kept, *self._look(request)), request))

        return answer


async def _plotly(_: web.Request) -> web.StreamResponse:
    """From its wheel, and without importing it."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise web.HTTPNotFound(text="The package plotly is missing. Install dyadlink again.")
    return web.FileResponse(Path(spec.origin).with_name("package_data") / "plotly.min.js")


def _outline(moment: Moment, _: web.Request) -> Json:
    return synchrony.describe(moment.outline, moment.heads)


def _courses(moment: Moment, request: web.Request) -> Json:
    link = _link(moment, request) if moment.outline.links else None
    return synchrony.courses(moment, link, max(0.0, number(request, "seconds", 0)))


def _verdict(moment: Moment, request: web.Request) -> Json:
    return synchrony.verdict(moment, _link(moment, request))


def _pairs(moment: Moment, request: web.Request) -> Json:
    return synchrony.pairs(moment, _link(moment, request), *_band_and_over(moment, request))


def _voices(moment: Moment, request: web.Request) -> Json:
    people = list(dict.fromkeys(_link(moment, request)[1:]))
    return synchrony.voices(moment, people, *_band_and_over(moment, request))


def _responses(moment: Moment, request: web.Request) -> Json:
    name, channel = _brain_and_channel(moment, request)
    return brain.responses(moment, name, channel if "channel" in request.query else None)


def _signals(moment: Moment, request: web.Request) -> Json:
    return brain.signals(moment, *_brain_and_channel(moment, request))


def _link(moment: Moment, request: web.Request) -> Link:
    return moment.outline.links[_place(request, "link", len(moment.outline.links))]


def _band_and_over(moment: Moment, request: web.Request) -> tuple[int, Over]:
    band = _place(request, "band", len(moment.outline.bands))
    return band, "session" if request.query.get("over") == "session" else "lately"


def _brain_and_channel(moment: Moment, request: web.Request) -> tuple[str, int]:
    brains = moment.outline.brains
    name = list(brains)[_place(request, "brain", len(brains))]
    return name, _place(request, "channel", len(brains[name]))


def _place(request: web.Request, name: str, count: int) -> int:
    if not 0 <= (place := int(number(request, name, 0))) < count:
        raise web.HTTPBadRequest(text=f"This session has no {name} {place}. Reload the page.")
    return place
