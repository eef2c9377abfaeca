import heapq
import itertools
import random

import pytest

from dyadlink.signals import SessionMarker
from dyadlink.streaming import reliable
from dyadlink.streaming.messages import Ack, decode, encode
from dyadlink.streaming.reliable import ReliableReceiver, ReliableSender


def marker(number):
    return SessionMarker(float(number), f"marker {number}", "a", "test")


def outgoing_with(instance_id, numbers):
    outgoing = ReliableSender(instance_id)
    for number in numbers:
        outgoing.add(marker(number))
    return outgoing


@pytest.mark.parametrize("seed", [0, 1])
def test_10000_markers_arrive_once_and_in_order_over_two_bad_channels(seed):
    rng = random.Random(seed)
    order = itertools.count()
    outgoing = ReliableSender("run")
    incoming = ReliableReceiver()
    in_flight = []
    arrived = []
    sent = 0
    outages = 0
    down_until_s = 0.0

    def send(message, now_s):
        # Each copy is lost, comes once, or comes twice, and one in ten is overtaken for seconds.
        for _ in range(rng.choice([0, 1, 1, 2]) * (now_s >= down_until_s)):
            delay_s = rng.uniform(0.01, 3 if rng.random() < 0.1 else 0.05)
            heapq.heappush(in_flight, (now_s + delay_s, next(order), encode(message)))

    for now_s in (tick / 100 for tick in range(20_000)):
        if rng.random() < 0.003 and now_s >= down_until_s:
            outages = outages + 1
            down_until_s = now_s + rng.uniform(0.1, 4)
            in_flight.clear()
        for _ in range(min(rng.choice([0, 0, 2]), 10_000 - sent)):
            outgoing.add(marker(sent))
            sent += 1
        if batch := outgoing.due(now_s):
            send(batch, now_s)
            send(batch, now_s)
        while in_flight and in_flight[0][0] <= now_s:
            message = decode(heapq.heappop(in_flight)[2])
            if isinstance(message, Ack):
                outgoing.handle_ack(message, now_s)
            else:
                new, ack = incoming.handle_batch(message)
                arrived += new
                send(ack, now_s)
    assert outages > 20
    assert arrived == [marker(number) for number in range(10_000)]
    assert len(outgoing) == outgoing.dropped == 0


def test_a_new_marker_goes_at_once_and_an_unconfirmed_one_again_after_200_ms():
    outgoing = outgoing_with("run", [0])
    assert outgoing.due(10).items == [marker(0)]
    outgoing.add(marker(1))
    assert outgoing.due(10.001).items == [marker(1)]
    assert outgoing.due(10.19) is None
    assert outgoing.due(10.21).items == [marker(0), marker(1)]


def test_a_straggler_from_before_a_restart_doubles_nothing():
    before = outgoing_with("old", [0, 1]).due(0)
    after = outgoing_with("new", [2, 3]).due(0)
    incoming = ReliableReceiver()
    arrived = [new for batch in (before, after) * 2 for new in incoming.handle_batch(batch)[0]]
    assert arrived == [marker(number) for number in range(4)]


def test_a_restarted_receiver_gets_what_was_not_confirmed():
    outgoing = outgoing_with("run", [0, 1])
    outgoing.handle_ack(ReliableReceiver().handle_batch(outgoing.due(0))[1], 0)
    outgoing.add(marker(2))
    assert ReliableReceiver().handle_batch(outgoing.due(1)) == ([marker(2)], Ack("run", 3))


@pytest.mark.parametrize("ack", [Ack("old", 2), Ack("run", 3), Ack("run", 0)])
def test_an_ack_that_cannot_be_ours_confirms_nothing(ack):
    outgoing = outgoing_with("run", [0, 1])
    outgoing.due(0)
    outgoing.handle_ack(ack, 0)
    assert len(outgoing) == 2


def test_beyond_the_limit_the_oldest_are_given_up_and_counted(monkeypatch):
    monkeypatch.setattr(reliable, "MAX_UNCONFIRMED", 5)
    outgoing = outgoing_with("run", range(8))
    assert outgoing.dropped == 3
    assert ReliableReceiver().handle_batch(outgoing.due(0))[0] == [
        marker(number) for number in range(3, 8)
    ]
