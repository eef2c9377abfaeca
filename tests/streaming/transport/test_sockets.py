"""A client connection that breaks, with plain ZeroMQ at its other end."""

import contextlib

import pytest
import zmq

from dyadlink.config.value_types import Address
from dyadlink.notices import Code, Notices
from dyadlink.streaming.transport.ports import RateLimit
from dyadlink.streaming.transport.rate_limit import RateLimiter
from dyadlink.streaming.transport.sockets import Sockets
from rig.waiting import wait_for


@pytest.fixture
def notices():
    return Notices()


@pytest.fixture
def sockets(lab, notices):
    limiter = RateLimiter({"a": RateLimit(1e6, 1e9, 10)}, "link", notices)
    admitted = {"a": lab.keys["a"].public}
    with contextlib.closing(Sockets(lab.keys["b"], admitted, limiter, 16, notices)) as opened:
        yield opened


def broken_connection(sockets, keys, unread):
    """It has been reported ready with the frames `unread`, and its other end has then gone."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as far:
        far.curve_server = True
        far.curve_secretkey = keys.secret.encode()
        far.linger = 0
        address = Address("127.0.0.1", far.bind_to_random_port("tcp://127.0.0.1"))
        client = sockets.connect(address, keys.public, "a", None)
        wait_for(lambda: sockets.send(client, b"there?") and far.poll(10), "the connection")
        routing_id, _ = far.recv_multipart()
        far.send_multipart([routing_id, b"yes"])
        wait_for(lambda: client in sockets.wait(0.05), "the answer")
        assert sockets.receive_as_client(client, "a") == b"yes"
        far.send_multipart([routing_id, *unread])
        wait_for(lambda: client in sockets.wait(0.05), "the message")
        # Only now, since its descriptor shows the break without a call that would act on it.
        changed = zmq.Poller()
        changed.register(client.fileno(), zmq.POLLIN)
    wait_for(lambda: changed.poll(50), "the break")
    return client


@pytest.mark.timeout(30)
def test_a_message_that_went_with_its_connection_is_not_waited_for(lab, sockets):
    client = broken_connection(sockets, lab.keys["a"], [b"lost"])
    wait_for(lambda: not sockets.send(client, b"ack"), "ZeroMQ to drop the connection")
    assert sockets.receive_as_client(client, "a") is None


def test_a_break_inside_a_message_of_many_parts_does_not_end_the_process(lab, sockets, notices):
    client = broken_connection(sockets, lab.keys["a"], [b"part"] * 500)
    assert sockets.receive_as_client(client, "a") is None
    alarm = notices.drain()[0]
    assert (alarm.code, alarm.subject) == (Code.PEER_CUT_OFF, "a")
    assert "parts" in alarm.text
    assert "link" in alarm.text
