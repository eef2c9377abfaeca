"""The charts of a finished session, which a page can show at any time in it."""

import bisect
import math
import pickle
from array import array
from collections import deque
from typing import IO, Any

from aiohttp import web

from dyadlink.monitor.charts.messages import FRAME, SCHEMA, ChartFrame, ChartSchema
from dyadlink.monitor.charts.panel import Charts
from dyadlink.monitor.charts.recent import KEPT_S, RecentData
from dyadlink.monitor.charts.session_history import SessionHistory
from dyadlink.monitor.panel import json_response, query_number

# The page shows only the latest warnings.
MAX_NOTES = 50


class PlaybackCharts(Charts):
    """The panel of charts for a playback of the session from `first_s` to `last_s`.

    Each page has its own position, which it gives in the query parameter `at`. The frames are too
    large for memory, so they are kept in the file `spool`, and a request loads those that it needs.

    The engine's thread calls `handle`, `add_note` and `finish`, while the server's thread answers.
    """

    def __init__(
        self, schema: ChartSchema, first_s: float, last_s: float, spool: IO[bytes]
    ) -> None:
        super().__init__(SessionHistory())
        self._history.handle(SCHEMA, schema)
        self._first_s = first_s
        self._last_s = last_s
        self._ready_s = first_s  # how far the engine has come
        self._spool = spool
        # Frame n ends at `_frame_ends_s[n]`, and has the bytes from `_offsets[n]` to the next.
        self._frame_ends_s = array("d")
        self._offsets = array("q", [0])
        self._loaded = range(0)  # the frames that are in `_recent`
        self._notes: deque[str] = deque(maxlen=MAX_NOTES)
        self._is_done = False

    def handle(self, topic: str, payload: Any) -> None:
        with self._lock:
            if topic == FRAME:
                self._store_frame(payload)
            else:
                self._history.handle(topic, payload)

    def add_note(self, text: str) -> None:
        """Adds a warning for the page to show."""
        with self._lock:
            self._notes.append(text)

    def finish(self) -> None:
        """Tells the page that no more data will come."""
        self._is_done = True

    def routes(self) -> list[web.RouteDef]:
        return [*super().routes(), web.get("/api/charts/playback", self._progress)]

    async def _progress(self, _: web.Request) -> web.Response:
        with self._lock:
            progress = {
                "first_s": self._first_s,
                "ready_s": self._ready_s,
                "last_s": self._last_s,
                "is_done": self._is_done,
                "notes": list(self._notes),
            }
        return json_response(progress)

    def _recent_and_time(self, request: web.Request) -> tuple[RecentData, float]:
        asked_s = query_number(request, "at", math.inf)
        at_s = min(max(asked_s, self._first_s), self._ready_s)
        first = bisect.bisect_left(self._frame_ends_s, at_s - KEPT_S)
        stop = bisect.bisect_right(self._frame_ends_s, at_s)

        # Playing on needs only the next frames. After a jump, nothing from before it may remain.
        is_playing_on = self._loaded.start <= first <= self._loaded.stop <= stop
        if not is_playing_on:
            self._recent = RecentData()
            self._loaded = range(first, first)
        for index in range(self._loaded.stop, stop):
            self._recent.add(self._load_frame(index))
        self._loaded = range(first, stop)
        return self._recent, at_s

    def _store_frame(self, pickled: bytes) -> None:
        frame: ChartFrame = pickle.loads(pickled)
        self._spool.seek(self._offsets[-1])
        self._spool.write(pickled)
        self._spool.flush()  # so that a full disk shows now, and not at a page's request
        self._offsets.append(self._offsets[-1] + len(pickled))
        self._frame_ends_s.append(frame.end_s)
        self._ready_s = max(self._ready_s, frame.end_s)

    def _load_frame(self, index: int) -> ChartFrame:
        self._spool.seek(self._offsets[index])
        pickled = self._spool.read(self._offsets[index + 1] - self._offsets[index])
        frame: ChartFrame = pickle.loads(pickled)
        return frame
