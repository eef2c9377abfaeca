"""Gets raw samples to another site in order, in whatever room the link has left.

A connection of its own is not enough. TCP fills the slowest router's queue, and the audio would
wait there. So only as much is sent as keeps the round trip near its shortest.
"""

import math
from collections import deque
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from dyadlink.signals import Block, Layout, Seconds, Text
from dyadlink.streaming.messages import Count

# 100 Mbit/s, for all the amplifiers of a site.
MAX_BYTES_PER_S = 12_500_000
# The audio can find one parcel ahead of it. A quick amplifier's are larger, so that they are few.
PARCEL_BYTES = 4096
PARCEL_S = 0.002
STAMP = "<f8"
# What may wait for one site. Past either, all of it goes, so that gaps are few and runs long.
MAX_WAIT_S = 30.0
MAX_WAITING_BYTES = 2**27
# The standing queue that is put up with, and how often it is judged.
QUEUE_S = 0.004
JUDGE_EVERY_S = 0.1
SHRINK = 0.5
GROW = 1.1
GROW_MOST = 1.5
FIRST_WINDOW_BYTES = 4 * PARCEL_BYTES
RESEND_S = 1.0
# A thread that wakes this late may send what it missed.
BURST_S = 0.002


class RawSamples(Struct, frozen=True, array_like=True):
    """From number `first` of a run. `data` is one channel after the other, little-endian."""

    amplifier: Text
    first: Count
    times: Annotated[bytes, Meta(min_length=8)]
    data: bytes

    @property
    def size(self) -> int:
        return len(self.times) + len(self.data)

    def block(self, layout: Layout) -> Block:
        """Stamped in session time. Raises ValueError if it is not of that layout."""
        times_s = np.frombuffer(self.times, STAMP)
        if not (abs(times_s) < 1e10).all():
            raise ValueError("stamps that cannot be right")
        data = np.frombuffer(self.data, np.dtype(layout.dtype).newbyteorder("<"))
        return Block(data.reshape(len(layout.channels), len(times_s)), times_s)


class BulkPacket(Struct, tag="parcel", array_like=True):
    """The sender no longer has those before `oldest`."""

    instance_id: Text
    number: Count
    first_retained: Count
    sent_s: Seconds
    samples: RawSamples


class BulkAck(Struct, tag="taken", array_like=True):
    """Answers the parcel of `sent_s`: none before number `stop` is needed any more."""

    instance_id: Text
    next_expected: Count
    sent_s: Seconds


_DECODER: "msgspec.msgpack.Decoder[BulkPacket | BulkAck]" = msgspec.msgpack.Decoder(
    BulkPacket | BulkAck
)


def decode(payload: bytes) -> BulkPacket | BulkAck:
    try:
        return _DECODER.decode(payload)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def bytes_per_second(layout: Layout) -> float:
    return layout.sfreq * (8 + len(layout.channels) * np.dtype(layout.dtype).itemsize)


def pack(amplifier: str, layout: Layout, first: int, block: Block) -> list[RawSamples]:
    """`block` is stamped in session time."""
    count = math.ceil(layout.sfreq * max(PARCEL_BYTES / bytes_per_second(layout), PARCEL_S))
    data = block.data.astype(np.dtype(layout.dtype).newbyteorder("<"), copy=False)
    times_s = block.times_s.astype(STAMP, copy=False)
    return [
        RawSamples(
            amplifier,
            first + at,
            times_s[at : at + count].tobytes(),
            data[:, at : at + count].tobytes(),
        )
        for at in range(0, len(block), count)
    ]


class CongestionWindow:
    """How many bytes may be on their way. With none allowed, parcels go one at a time."""

    def __init__(self) -> None:
        self.size: float = FIRST_WINDOW_BYTES
        self.was_full = False
        self._shortest_s = math.inf
        self._lately_s = math.inf
        self._judged_s = -math.inf

    @property
    def round_trip_s(self) -> float:
        return self._shortest_s if math.isfinite(self._shortest_s) else 0.0

    def add(self, round_trip_s: float, now_s: float) -> None:
        self._shortest_s = min(self._shortest_s, round_trip_s)
        # The quickest of a while: jitter, a lost packet or a busy computer is no standing queue.
        self._lately_s = min(self._lately_s, round_trip_s)
        if now_s - self._judged_s < max(JUDGE_EVERY_S, 2 * self._shortest_s):
            return
        if self.size <= PARCEL_BYTES:  # the queue is not ours, so the path has become longer
            self._shortest_s = self._lately_s
        factor = (self._shortest_s + QUEUE_S) / max(self._lately_s, 1e-6)
        if self._lately_s - self._shortest_s < QUEUE_S / 2:
            factor = max(factor, GROW)
        factor = min(max(factor, SHRINK), GROW_MOST if self.was_full else 1.0)
        self.size = max(PARCEL_BYTES, self.size * factor)
        self._judged_s = now_s
        self._lately_s = math.inf
        self.was_full = False


class BulkSender:
    """What one site has yet to confirm. `dropped` counts the parcels that it will never get."""

    def __init__(self, run: str) -> None:
        self._run = run
        self._window = CongestionWindow()
        # Each with the time at which it was added.
        self._sent: deque[tuple[float, RawSamples]] = deque()
        self._unsent: deque[tuple[float, RawSamples]] = deque()
        self._oldest = 0
        self._bytes = 0
        self._sent_bytes = 0
        self.dropped = 0
        self._next_s = -math.inf
        self._moved_s = -math.inf

    def __len__(self) -> int:
        return len(self._sent) + len(self._unsent)

    def add(self, samples: RawSamples, now_s: float) -> None:
        waiting = self._sent or self._unsent
        if waiting and (now_s - waiting[0][0] > MAX_WAIT_S or self._bytes > MAX_WAITING_BYTES):
            self.dropped += len(self)
            self._forget(len(self))
        self._unsent.append((now_s, samples))
        self._bytes += samples.size

    @property
    def due_s(self) -> float:
        """When `due` has more, unless a confirmation comes first."""
        return self._next_s if self._unsent and self._has_room() else math.inf

    def due(self, now_s: float) -> list[BulkPacket]:
        window = self._window
        parcels = []
        if self._sent and now_s - self._moved_s > RESEND_S + 4 * window.round_trip_s:
            self._unsent.extendleft(reversed(self._sent))
            self._sent.clear()
            self._sent_bytes = 0
            window.size = min(window.size, FIRST_WINDOW_BYTES)
        while self.due_s <= now_s:
            self._moved_s = self._moved_s if self._sent else now_s
            number = self._oldest + len(self._sent)
            self._sent.append(self._unsent.popleft())
            samples = self._sent[-1][1]
            self._sent_bytes += samples.size
            parcels.append(BulkPacket(self._run, number, self._oldest, now_s, samples))
            # Spread over the round trip, since a whole window at once would be a queue too.
            pause_s = window.round_trip_s * min(1.0, samples.size / window.size)
            self._next_s = max(self._next_s, now_s - BURST_S) + pause_s
        window.was_full |= bool(self._unsent) and self._bytes > 2 * window.size
        return parcels

    def handle_ack(self, taken: BulkAck, now_s: float) -> None:
        if taken.instance_id == self._run and 0 < taken.next_expected - self._oldest <= len(self):
            self._forget(taken.next_expected - self._oldest)
            self._moved_s = now_s
            if 0 <= now_s - taken.sent_s < MAX_WAIT_S:
                self._window.add(now_s - taken.sent_s, now_s)

    def _has_room(self) -> bool:
        return not self._sent or self._sent_bytes < self._window.size

    def _forget(self, count: int) -> None:
        self._oldest += count
        for _ in range(count):
            was_sent = bool(self._sent)
            size = (self._sent or self._unsent).popleft()[1].size
            self._bytes -= size
            self._sent_bytes -= size * was_sent


class BulkReceiver:
    """Lets one site's parcels through once each, and in order."""

    def __init__(self) -> None:
        self._run = ""
        self._stop = 0

    def handle_packet(self, parcel: BulkPacket) -> tuple[bool, BulkAck]:
        if parcel.instance_id != self._run:
            self._run = parcel.instance_id
            self._stop = 0
        is_next = parcel.number == max(self._stop, parcel.first_retained)
        self._stop = parcel.number + 1 if is_next else self._stop
        return is_next, BulkAck(parcel.instance_id, self._stop, parcel.sent_s)
