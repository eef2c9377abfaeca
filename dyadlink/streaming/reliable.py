"""Gets each announcement to another site once and in order, over lines that lose and repeat."""

import itertools
import math
from collections import deque

from dyadlink.streaming.messages import Ack, EventBatch, SessionEvent

RESEND_S = 0.2
# At the 4 kB limit on a marker, a batch stays well under the limit on a message.
BATCH = 200
# A marker a second through a day's outage.
MAX_UNCONFIRMED = 100_000
# A slow line can still deliver for a process that has been replaced, so its place is kept too.
RUNS_KEPT = 8


class ReliableSender:
    """What one other site has not yet confirmed."""

    def __init__(self, run: str) -> None:
        self._run = run
        self._items: deque[SessionEvent] = deque()
        self._oldest = 0
        self._sent = 0
        self._progress_s = -math.inf
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._items)

    def add(self, item: SessionEvent) -> None:
        if len(self._items) == MAX_UNCONFIRMED:
            self._forget_before(self._oldest + 1)
            self.dropped += 1
        self._items.append(item)

    def due(self, now_s: float) -> EventBatch | None:
        """What to send now: what is new or, after a silence, everything unconfirmed again."""
        if self._sent == self._oldest or now_s - self._progress_s >= RESEND_S:
            self._sent = self._oldest
            self._progress_s = now_s
        first = self._sent
        items = list(itertools.islice(self._items, first - self._oldest, BATCH))
        self._sent += len(items)
        return EventBatch(self._run, self._oldest, first, items) if items else None

    def handle_ack(self, receipt: Ack, now_s: float) -> None:
        if receipt.instance_id == self._run and 0 < receipt.next_expected - self._oldest <= len(
            self._items
        ):
            self._forget_before(receipt.next_expected)
            self._progress_s = now_s

    def _forget_before(self, stop: int) -> None:
        for _ in range(stop - self._oldest):
            self._items.popleft()
        self._oldest, self._sent = stop, max(self._sent, stop)


class ReliableReceiver:
    """How far one other site's announcements have arrived."""

    def __init__(self) -> None:
        self._next: dict[str, int] = {}

    def handle_batch(self, entries: EventBatch) -> tuple[list[SessionEvent], Ack]:
        """The announcements that are new, and the answer to send."""
        following = max(self._next.pop(entries.instance_id, 0), entries.first_retained)
        new = entries.items[following - entries.first :] if entries.first <= following else []
        self._next[entries.instance_id] = stop = following + len(new)
        if len(self._next) > RUNS_KEPT:
            del self._next[next(iter(self._next))]
        return new, Ack(entries.instance_id, stop)
