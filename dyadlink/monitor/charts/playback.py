"""The charts of a finished session. Each page has its own position, and names it with `at`."""

import bisect
import math
import pickle
from array import array
from typing import IO, Any

from aiohttp import web

from dyadlink.monitor.charts.messages import FRAME, SCHEMA, ChartSchema, Frame
from dyadlink.monitor.charts.panel import Charts
from dyadlink.monitor.charts.recent import KEPT_S, RecentData
from dyadlink.monitor.charts.session_history import SessionHistory
from dyadlink.monitor.panel import as_json, number


class PlaybackCharts(Charts):
    """The engine's thread gives it frames while pages are served. They are kept in `spool`.

    `notes` are sentences for the page, and `is_done` says that no more is going to come.
    """

    def __init__(
        self, outline: ChartSchema, first_s: float, last_s: float, spool: IO[bytes]
    ) -> None:
        super().__init__(SessionHistory())
        self._past.take(SCHEMA, outline)
        self._first_s = first_s
        self._last_s = last_s
        self._spool = spool
        self._now_s = first_s
        self._ends_s = array("d")
        self._offsets = array("q", [0])
        self._loaded = range(0)
        self.notes: list[str] = []
        self.is_done = False

    def take(self, topic: str, payload: Any) -> None:
        with self._lock:
            if topic != FRAME:
                self._past.take(topic, payload)
                return
            frame: Frame = pickle.loads(payload)
            self._spool.seek(self._offsets[-1])
            self._spool.write(payload)
            self._spool.flush()
            self._offsets.append(self._offsets[-1] + len(payload))
            self._ends_s.append(frame.end_s)
            self._now_s = max(self._now_s, frame.end_s)

    def routes(self) -> list[web.RouteDef]:
        return [*super().routes(), web.get("/api/charts/playback", self._progress)]

    async def _progress(self, _: web.Request) -> web.Response:
        span = {"first_s": self._first_s, "ready_s": self._now_s, "last_s": self._last_s}
        return as_json({**span, "is_done": self.is_done, "notes": self.notes})

    def _look(self, request: web.Request) -> tuple[RecentData, float]:
        at_s = min(max(number(request, "at", math.inf), self._first_s), self._now_s)
        wanted = range(
            bisect.bisect_left(self._ends_s, at_s - KEPT_S),
            bisect.bisect_right(self._ends_s, at_s),
        )
        # Playing on needs only the next frames. After a jump, nothing from before it may remain.
        if not self._loaded.start <= wanted.start <= self._loaded.stop <= wanted.stop:
            self._present = RecentData()
            self._loaded = range(wanted.start, wanted.start)
        for at in range(self._loaded.stop, wanted.stop):
            self._spool.seek(self._offsets[at])
            packed = self._spool.read(self._offsets[at + 1] - self._offsets[at])
            self._present.add(pickle.loads(packed))
        self._loaded = wanted
        return self._present, at_s
