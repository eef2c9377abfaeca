"""Raw data over a simulated path, whose one router has a rate and an endless queue."""

import heapq
import itertools

import numpy as np
import pytest

from dyadlink.signals import Block, Channel, Layout, join
from dyadlink.streaming import bulk
from dyadlink.streaming.bulk import BulkPacket, BulkReceiver, BulkSender

LAYOUT = Layout(1000.0, tuple(Channel(f"E{n}", "eeg", "volts") for n in range(64)))
MBIT_S = 8e-6 * bulk.bytes_per_second(LAYOUT)
STEP_S = 0.002
DELAY_S = 0.015


def cross(seconds, mbit_s, down_s=(0, 0), restart_s=None):
    """Returns the counts that arrive, and how long each packet queued. Audio would wait as long."""
    sender = BulkSender("run")
    receiver = BulkReceiver()
    flying = []
    order = itertools.count()
    arrived = []
    queued_s = []
    free_s = 0.0
    for step in range(round((seconds + 2) / STEP_S)):
        now_s = step * STEP_S
        if step % 10 == 0 and now_s < seconds:
            counts = 2 * step + np.arange(20)
            block = Block(np.tile(counts, (64, 1)), counts / 1000)
            for samples in bulk.pack("eeg", LAYOUT, 2 * step, block):
                sender.add(samples, now_s)
        if restart_s and step == round(restart_s / STEP_S):
            receiver = BulkReceiver()
        while flying and flying[0][0] <= now_s:
            message = bulk.decode(heapq.heappop(flying)[2])
            if down_s[0] <= now_s < down_s[1]:
                continue
            if isinstance(message, BulkPacket):
                is_next, ack = receiver.handle_packet(message)
                if is_next:
                    arrived.append(message.samples.block(LAYOUT))
                heapq.heappush(flying, (now_s + DELAY_S, next(order), bulk.encode(ack)))
            else:
                sender.handle_ack(message, now_s)
        for payload in map(bulk.encode, sender.due(now_s)):
            queued_s.append(max(0, free_s - now_s))
            free_s = max(free_s, now_s) + 8e-6 * len(payload) / mbit_s
            heapq.heappush(flying, (free_s + DELAY_S, next(order), payload))
    return join(arrived).data[-1], np.array(queued_s), sender


@pytest.mark.parametrize("down_s", [(0, 0), (2, 7)])
def test_every_sample_arrives_once_and_in_order_also_across_an_outage(down_s):
    counts, _, sender = cross(15, 5 * MBIT_S, down_s)
    np.testing.assert_array_equal(counts, np.arange(15_000))
    assert (len(sender), sender.dropped) == (0, 0)


def test_a_receiver_that_starts_again_is_served_from_there_on():
    counts, *_ = cross(6, 5 * MBIT_S, restart_s=3)
    np.testing.assert_array_equal(np.unique(counts), np.arange(6000))


def test_a_path_that_is_too_slow_gets_long_runs_and_no_lasting_queue(monkeypatch):
    monkeypatch.setattr(bulk, "MAX_WAIT_S", 3.0)
    counts, queued_s, sender = cross(20, 0.7 * MBIT_S)
    assert sender.dropped > 0
    assert (np.diff(counts) > 0).all()
    assert 1 <= np.count_nonzero(np.diff(counts) > 1) <= 3
    assert len(counts) > 0.4 * 20_000
    # Sent as they come, they would queue for seconds.
    assert np.median(queued_s) < 0.025
