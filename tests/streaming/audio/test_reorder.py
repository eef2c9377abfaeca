import numpy as np

from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.audio.reorder import ReorderBuffer


def packet(number, run=1):
    """10 ms each."""
    return Packet(run, 480 * number, 48_000, number / 100, 1 / 48_000, np.zeros((1, 480)))


def given(order, numbers, run=1):
    return [due.first_frame // 480 for number in numbers for due in order.add(packet(number, run))]


def test_packets_that_overtook_each_other_come_out_in_order_and_once():
    numbers = np.argsort(np.arange(500) + np.random.default_rng(0).uniform(0, 8, 500)).tolist()
    assert numbers != sorted(numbers)
    assert given(ReorderBuffer(), [*numbers, 3]) == list(range(500))


def test_a_lost_packet_holds_the_others_up_for_a_second():
    order = ReorderBuffer()
    assert given(order, [*range(20), *range(21, 121)]) == list(range(20))
    assert given(order, [121, 20]) == list(range(21, 122))


def test_what_waits_is_given_when_the_sender_restarts_and_at_the_end():
    order = ReorderBuffer()
    given(order, [*range(20), 22, 21])
    assert given(order, [0], run=2) == [21, 22]
    assert [(due.instance_id, due.first_frame) for due in order.flush()] == [(2, 0)]
