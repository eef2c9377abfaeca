"""Delivers items to a peer once and in order, over channels that can lose and repeat messages.

The method is go-back-N with cumulative acknowledgements. The sender numbers its items, and keeps
them until they are acknowledged. After a silence it sends again from the oldest. The receiver
accepts only the item that is next. TCP alone would not do: what a connection holds is lost when it
breaks. Numbers count from 0 in each process, which has its own `instance_id`.

`SendQueue` and `SequenceTracker` are the method itself, which `bulk.py` uses too. `ReliableSender`
and `ReliableReceiver` apply it to markers and controls.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Generic, TypeVar

from dyadlink.streaming.messages import Ack, EventBatch, SessionEvent

T = TypeVar("T")

RESEND_S = 0.2
# At the 4 kB limit on a marker, this many stay well under the limit on a message.
MAX_IN_FLIGHT = 200
# A marker a second through a day's outage.
MAX_UNCONFIRMED = 100_000
# A slow channel can still deliver for a process that has been replaced, so its place is kept too.
MAX_INSTANCES = 8


class SendQueue(Generic[T]):
    """The items that one peer has not acknowledged: those `in_flight`, then those `unsent`.

    `first_retained` is the number of the oldest.
    """

    def __init__(self, instance_id: str) -> None:
        self.instance_id = instance_id
        self.first_retained = 0
        self.in_flight: deque[T] = deque()
        self.unsent: deque[T] = deque()

    def __len__(self) -> int:
        return len(self.in_flight) + len(self.unsent)

    @property
    def oldest(self) -> T:
        return self.in_flight[0] if self.in_flight else self.unsent[0]

    @property
    def next_number(self) -> int:
        """The number of the item that `send_next` will return."""
        return self.first_retained + len(self.in_flight)

    def add(self, item: T) -> None:
        self.unsent.append(item)

    def send_next(self) -> T:
        """Returns the first unsent item, which is in flight from now on."""
        item = self.unsent.popleft()
        self.in_flight.append(item)
        return item

    def go_back(self) -> None:
        """Takes all that is in flight as lost, so that it is sent again."""
        self.unsent.extendleft(reversed(self.in_flight))
        self.in_flight.clear()

    def acknowledge(self, instance_id: str, next_expected: int) -> bool:
        """Discards the items before `next_expected`. False if that is stale, or cannot be ours."""
        n_items = next_expected - self.first_retained
        if instance_id != self.instance_id or not 0 < n_items <= len(self):
            return False
        self.discard(n_items)
        return True

    def discard(self, n_items: int) -> None:
        """Discards the oldest items, whether or not they have arrived."""
        for _ in range(n_items):
            if self.in_flight:
                self.in_flight.popleft()
            else:
                self.unsent.popleft()
        self.first_retained += n_items


class SequenceTracker:
    """The number of the item that is expected next from each of one peer's processes."""

    def __init__(self) -> None:
        # The process that was heard from last comes last.
        self._next_expected: dict[str, int] = {}

    def accept(
        self, instance_id: str, first_retained: int, first: int, items: Sequence[T]
    ) -> tuple[list[T], int]:
        """Returns those of `items` that are new and in order, and the number to acknowledge.

        `items` are numbered from `first`. What lies before `first_retained` will never come, and is
        not waited for.
        """
        expected = max(self._next_expected.pop(instance_id, 0), first_retained)
        new_items = list(items[expected - first :]) if first <= expected else []
        next_expected = expected + len(new_items)
        self._next_expected[instance_id] = next_expected
        if len(self._next_expected) > MAX_INSTANCES:
            least_recent = next(iter(self._next_expected))
            del self._next_expected[least_recent]
        return new_items, next_expected


class ReliableSender:
    """Sends markers and controls to one peer. `dropped` counts those that it will never get."""

    def __init__(self, instance_id: str) -> None:
        self._queue: SendQueue[SessionEvent] = SendQueue(instance_id)
        self._progress_s = -math.inf
        self.dropped = 0

    def __len__(self) -> int:
        """How many are not acknowledged."""
        return len(self._queue)

    def add(self, item: SessionEvent) -> None:
        if len(self._queue) == MAX_UNCONFIRMED:
            self._queue.discard(1)
            self.dropped += 1
        self._queue.add(item)

    def due(self, now_s: float) -> EventBatch | None:
        """Returns what to send now: the new items or, after a silence, the oldest again."""
        queue = self._queue
        if not queue.in_flight or now_s - self._progress_s >= RESEND_S:
            queue.go_back()
            self._progress_s = now_s
        first = queue.next_number
        n_items = min(len(queue.unsent), MAX_IN_FLIGHT - len(queue.in_flight))
        if not n_items:
            return None
        items = [queue.send_next() for _ in range(n_items)]
        return EventBatch(queue.instance_id, queue.first_retained, first, items)

    def handle_ack(self, ack: Ack, now_s: float) -> None:
        if self._queue.acknowledge(ack.instance_id, ack.next_expected):
            self._progress_s = now_s


class ReliableReceiver:
    """Lets one peer's markers and controls through once each, and in order."""

    def __init__(self) -> None:
        self._sequence = SequenceTracker()

    def handle_batch(self, batch: EventBatch) -> tuple[list[SessionEvent], Ack]:
        """Returns the items that are new, and the answer to send."""
        items, next_expected = self._sequence.accept(
            batch.instance_id, batch.first_retained, batch.first, batch.items
        )
        return items, Ack(batch.instance_id, next_expected)
