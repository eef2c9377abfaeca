"""Sends raw samples to a peer in order, using only the capacity that the audio leaves.

A connection of its own is not enough: TCP fills the queue of the slowest router, and the audio
would wait there. So the sender paces its packets, and has a congestion window that keeps the round
trip near its shortest (delay-based congestion control, as in LEDBAT). Numbering, acknowledging and
resending are those of `reliable.py`.
"""

import math
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from dyadlink.signals import Block, Layout, Seconds, Text
from dyadlink.streaming.codec import Codec
from dyadlink.streaming.messages import MAX_TIME_S, Count
from dyadlink.streaming.reliable import SendQueue, SequenceTracker

# 100 Mbit/s, for all the amplifiers of a site.
MAX_BYTES_PER_S = 12_500_000
# The audio can find one packet ahead of it, so packets are small.
PACKET_BYTES = 4096
# A fast amplifier's packets are larger, and hold this much, so that they are few.
MIN_PACKET_S = 0.002
TIMESTAMP_DTYPE = np.dtype("<f8")
# What may wait for one peer. Past either, all of it is dropped, so that gaps are few and the
# segments between them long.
MAX_WAIT_S = 30.0
MAX_WAITING_BYTES = 2**27
# The queuing delay that the window aims at, and how often the window is adjusted.
TARGET_QUEUE_S = 0.004
ADJUST_EVERY_S = 0.1
# The factors by which one adjustment may change the window. With next to no queue it grows by at
# least MIN_GROWTH, or it would take minutes to fill a long path.
MAX_SHRINKAGE = 0.5
MIN_GROWTH = 1.1
MAX_GROWTH = 1.5
FIRST_WINDOW_BYTES = 4 * PACKET_BYTES
# Packets count as lost after this long, and this many round trips, with no acknowledgement.
RESEND_S = 1.0
RESEND_ROUND_TRIPS = 4
# A thread that wakes this late may send what it missed.
BURST_S = 0.002
# A round trip on one computer can measure as 0.
MIN_ROUND_TRIP_S = 1e-6


class RawSamples(Struct, frozen=True, array_like=True):
    """Consecutive samples of one amplifier, from sample number `first` of the sender's process.

    `times` is (samples,) in seconds of session time. `data` is (channels, samples) in the
    amplifier's own type. Both are little-endian.
    """

    amplifier: Text
    first: Count
    times: Annotated[bytes, Meta(min_length=TIMESTAMP_DTYPE.itemsize)]
    data: bytes

    @property
    def size(self) -> int:
        """In bytes."""
        return len(self.times) + len(self.data)

    def block(self, layout: Layout) -> Block:
        """Returns the samples in session time. Raises ValueError if they do not fit `layout`."""
        times_s = np.frombuffer(self.times, TIMESTAMP_DTYPE)
        if not (abs(times_s) < MAX_TIME_S).all():
            raise ValueError("impossible timestamps")
        data = np.frombuffer(self.data, np.dtype(layout.dtype).newbyteorder("<"))
        return Block(data.reshape(len(layout.channels), len(times_s)), times_s)


class BulkPacket(Struct, tag="parcel", array_like=True):
    """One numbered piece of raw data. The sender no longer has those before `first_retained`."""

    instance_id: Text
    number: Count
    first_retained: Count
    sent_s: Seconds
    samples: RawSamples


class BulkAck(Struct, tag="taken", array_like=True):
    """Acknowledges all packets before `next_expected`, in answer to the one sent at `sent_s`."""

    instance_id: Text
    next_expected: Count
    sent_s: Seconds


CODEC: Codec[BulkPacket | BulkAck] = Codec(BulkPacket | BulkAck, is_versioned=False)
encode = CODEC.encode
decode = CODEC.decode


def bytes_per_second(layout: Layout) -> float:
    """Returns the size of a second of an amplifier's raw data, with its timestamps."""
    data_bytes = len(layout.channels) * np.dtype(layout.dtype).itemsize
    return layout.sfreq * (TIMESTAMP_DTYPE.itemsize + data_bytes)


def pack(amplifier: str, layout: Layout, first: int, block: Block) -> list[RawSamples]:
    """Cuts a block, which is in session time and begins at sample `first`, into packets' loads."""
    packet_s = max(PACKET_BYTES / bytes_per_second(layout), MIN_PACKET_S)
    n_samples = math.ceil(layout.sfreq * packet_s)
    data = block.data.astype(np.dtype(layout.dtype).newbyteorder("<"), copy=False)
    times_s = block.times_s.astype(TIMESTAMP_DTYPE, copy=False)
    pieces = []
    for start in range(0, len(block), n_samples):
        part = slice(start, start + n_samples)
        pieces.append(
            RawSamples(amplifier, first + start, times_s[part].tobytes(), data[:, part].tobytes())
        )
    return pieces


class CongestionWindow:
    """How many bytes may be in flight (`size`), from how much the round trip has lengthened."""

    def __init__(self) -> None:
        self.size: float = FIRST_WINDOW_BYTES
        self._was_full = False
        self._shortest_s = math.inf
        # The shortest since the last adjustment. Jitter, a lost packet or a busy computer delays
        # some packets, but a persistent queue delays all.
        self._recent_s = math.inf
        self._adjusted_s = -math.inf

    @property
    def round_trip_s(self) -> float:
        """The path's round trip without queues, or 0 while it is not known."""
        return self._shortest_s if math.isfinite(self._shortest_s) else 0.0

    def mark_full(self) -> None:
        """Records that the window has held data back. It grows only then."""
        self._was_full = True

    def restart(self) -> None:
        """Shrinks to the first size, after a loss."""
        self.size = min(self.size, FIRST_WINDOW_BYTES)

    def add(self, round_trip_s: float, now_s: float) -> None:
        """Takes a measured round trip, and adjusts the size if that is due."""
        self._shortest_s = min(self._shortest_s, round_trip_s)
        self._recent_s = min(self._recent_s, round_trip_s)
        # The effect of an adjustment shows only after two round trips.
        if now_s - self._adjusted_s >= max(ADJUST_EVERY_S, 2 * self._shortest_s):
            self._adjust()
            self._adjusted_s = now_s

    def _adjust(self) -> None:
        if self.size <= PACKET_BYTES:  # the queue is not ours, so the path has become longer
            self._shortest_s = self._recent_s
        factor = (self._shortest_s + TARGET_QUEUE_S) / max(self._recent_s, MIN_ROUND_TRIP_S)
        queue_s = self._recent_s - self._shortest_s
        if queue_s < TARGET_QUEUE_S / 2:
            factor = max(factor, MIN_GROWTH)
        factor = max(factor, MAX_SHRINKAGE)
        factor = min(factor, MAX_GROWTH if self._was_full else 1.0)
        self.size = max(PACKET_BYTES, self.size * factor)
        self._recent_s = math.inf
        self._was_full = False


class _QueuedSamples(Struct):
    """An item of a sender's queue. `offset` is how many bytes were added before it."""

    samples: RawSamples
    added_s: float
    offset: int


class BulkSender:
    """Paces the raw data for one peer. `dropped` counts the packets that it will never get."""

    def __init__(self, instance_id: str) -> None:
        self._queue: SendQueue[_QueuedSamples] = SendQueue(instance_id)
        self._window = CongestionWindow()
        self._n_added_bytes = 0
        self._next_send_s = -math.inf
        self._progress_s = -math.inf
        self.dropped = 0

    def __len__(self) -> int:
        """How many packets are not acknowledged."""
        return len(self._queue)

    def add(self, samples: RawSamples, now_s: float) -> None:
        queue = self._queue
        if (queue.in_flight or queue.unsent) and self._is_backed_up(now_s):
            self.dropped += len(queue)
            queue.discard(len(queue))
        queue.add(_QueuedSamples(samples, now_s, self._n_added_bytes))
        self._n_added_bytes += samples.size

    @property
    def due_s(self) -> float:
        """When `due` will return more, unless an acknowledgement comes first."""
        queue = self._queue
        if not queue.unsent:
            return math.inf
        if not queue.in_flight:
            return self._next_send_s
        bytes_in_flight = queue.unsent[0].offset - queue.in_flight[0].offset
        return self._next_send_s if bytes_in_flight < self._window.size else math.inf

    def due(self, now_s: float) -> list[BulkPacket]:
        """Returns the packets to send now."""
        queue = self._queue
        window = self._window
        timeout_s = RESEND_S + RESEND_ROUND_TRIPS * window.round_trip_s
        if queue.in_flight and now_s - self._progress_s > timeout_s:
            queue.go_back()
            window.restart()
        packets = []
        while self.due_s <= now_s:
            packets.append(self._next_packet(now_s))
        # With a shorter backlog it is only the pacing that holds packets back.
        if queue.unsent and self._n_waiting_bytes() > 2 * window.size:
            window.mark_full()
        return packets

    def handle_ack(self, ack: BulkAck, now_s: float) -> None:
        if not self._queue.acknowledge(ack.instance_id, ack.next_expected):
            return
        self._progress_s = now_s
        round_trip_s = now_s - ack.sent_s
        if 0 <= round_trip_s < MAX_WAIT_S:
            self._window.add(round_trip_s, now_s)

    def _next_packet(self, now_s: float) -> BulkPacket:
        queue = self._queue
        if not queue.in_flight:
            self._progress_s = now_s
        number = queue.next_number
        samples = queue.send_next().samples
        # Spread over the round trip, since a whole window at once would be a queue too.
        pause_s = self._window.round_trip_s * min(1.0, samples.size / self._window.size)
        self._next_send_s = max(self._next_send_s, now_s - BURST_S) + pause_s
        return BulkPacket(queue.instance_id, number, queue.first_retained, now_s, samples)

    def _is_backed_up(self, now_s: float) -> bool:
        oldest = self._queue.oldest
        n_bytes = self._n_added_bytes - oldest.offset
        return now_s - oldest.added_s > MAX_WAIT_S or n_bytes > MAX_WAITING_BYTES

    def _n_waiting_bytes(self) -> int:
        return self._n_added_bytes - self._queue.oldest.offset


class BulkReceiver:
    """Lets one peer's packets through once each, and in order."""

    def __init__(self) -> None:
        self._sequence = SequenceTracker()

    def handle_packet(self, packet: BulkPacket) -> tuple[bool, BulkAck]:
        """Returns whether the packet is the next one, and the answer to send."""
        accepted, next_expected = self._sequence.accept(
            packet.instance_id, packet.first_retained, packet.number, [packet]
        )
        return bool(accepted), BulkAck(packet.instance_id, next_expected, packet.sent_s)
