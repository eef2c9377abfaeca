"""The session so far, for a page that is opened late, in a memory that does not grow."""

from collections import deque
from typing import Any

from dyadlink.analysis_online.summary.blocks import BlockRules
from dyadlink.config.protocol import MAX_PARTS
from dyadlink.monitor.charts.history import BlockHistory, MarkerHistory, TimeCourses
from dyadlink.monitor.charts.messages import BLOCK, SCHEMA, WINDOW, BlockScores, ChartSchema

# The topic under which a new monitor process is sent its copy.
HISTORY = "history"
# The limit is for each kind of entry, so that triggers cannot push out what the operators wrote.
MAX_LOG_ENTRIES = 200
LOG_KINDS = ("notice", "operator", "marker")
# The sources of the markers that an operator makes.
OPERATOR_SOURCES = ("note", "operator", "control")


class SessionHistory:
    """A session's time courses, markers, completed blocks and log, built from the site's messages.

    The daemon keeps one, and sends a pickled copy to each process that it starts to serve the page.
    `schema` is None until the session starts.
    """

    def __init__(self) -> None:
        self.schema: ChartSchema | None = None
        self.time_courses = TimeCourses(n_columns=0, hop_s=1.0)  # replaced with the schema
        self.marked_blocks = BlockHistory(BlockRules({}))  # this too
        self.markers = MarkerHistory()
        self.blocks: deque[BlockScores] = deque(maxlen=MAX_PARTS)
        self._log: dict[str, deque[dict[str, Any]]] = {
            kind: deque(maxlen=MAX_LOG_ENTRIES) for kind in LOG_KINDS
        }
        self._n_logged = 0

    def handle(self, topic: str, payload: Any) -> None:
        """Handles a message to the monitor. Other topics than these are ignored."""
        if topic == SCHEMA:
            self.schema = payload
            self.time_courses = TimeCourses(payload.n_columns, payload.hop_s)
            self.marked_blocks = BlockHistory(payload.block_rules)
        elif topic == WINDOW:
            end_s, row = payload
            self.time_courses.add(end_s, row)
        elif topic == BLOCK:
            self.blocks.append(payload)
        elif topic == "marker":
            self.markers.add(payload["time_s"], payload["text"], payload["site"])
            self.marked_blocks.add_marker(payload["time_s"], payload["text"])
            self._add_to_log(topic, payload)
        elif topic == "notice":
            self._add_to_log(topic, payload)

    def log(self, after: float) -> list[dict[str, Any]]:
        """Returns the markers and notices whose number is above `after`, in their order."""
        entries = [entry for kept in self._log.values() for entry in kept]
        new = [entry for entry in entries if entry["number"] > after]
        return sorted(new, key=lambda entry: entry["number"])

    def _add_to_log(self, topic: str, payload: dict[str, Any]) -> None:
        self._n_logged += 1
        kind = "operator" if payload.get("source") in OPERATOR_SOURCES else topic
        self._log[kind].append({"number": self._n_logged, "kind": kind} | payload)
