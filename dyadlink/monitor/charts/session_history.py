"""What a page that opens late is shown of the session so far, in a memory that does not grow.

The daemon keeps one, and gives a copy to each process that serves the page.
"""

from collections import deque
from typing import Any

from dyadlink.config.protocol import MAX_PARTS
from dyadlink.monitor.charts.history import MarkerHistory, TimeCourses
from dyadlink.monitor.charts.messages import BLOCK, SCHEMA, WINDOW, BlockScores, ChartSchema

HISTORY = "past"
# Of each kind, so that a stream of triggers cannot push out what the operators wrote.
MAX_LOG_ENTRIES = 200
OPERATORS = ("note", "operator", "control")


class SessionHistory:
    def __init__(self) -> None:
        self.outline: ChartSchema | None = None
        self.history = TimeCourses(0, 1.0)
        self.marks = MarkerHistory()
        self.blocks: deque[BlockScores] = deque(maxlen=MAX_PARTS)
        self._log: dict[str, deque[dict[str, Any]]] = {
            kind: deque(maxlen=MAX_LOG_ENTRIES) for kind in ("notice", "operator", "marker")
        }
        self._count = 0

    def take(self, topic: str, payload: Any) -> None:
        if topic == SCHEMA:
            self.outline = payload
            self.history = TimeCourses(payload.n_columns, payload.hop_s)
        elif topic == WINDOW:
            self.history.add(*payload)
        elif topic == BLOCK:
            self.blocks.append(payload)
        elif topic == "marker":
            self.marks.add(payload["time_s"], payload["text"], payload["site"])
        if topic in ("marker", "notice"):
            self._count += 1
            kind = "operator" if payload.get("source") in OPERATORS else topic
            self._log[kind].append({"number": self._count, "kind": kind} | payload)

    def log(self, after: float) -> list[dict[str, Any]]:
        """The markers and notices with a higher number, in the order in which they came."""
        entries = [e for kept in self._log.values() for e in kept if e["number"] > after]
        return sorted(entries, key=lambda entry: entry["number"])
