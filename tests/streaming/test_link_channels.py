"""Further channels are a list on the link, and need no change to it."""

import math

from dyadlink.notices import Code
from dyadlink.streaming.hooks import LinkChannel
from dyadlink.streaming.transport.ports import ChannelSpec
from rig.notices import select
from rig.simulated_sites import World


class Mailbox:
    def __init__(self, name, *to_send):
        self.to_send = list(to_send)
        self.received = []
        self.channel = LinkChannel(ChannelSpec(name), self._receive, self._send_due)

    def _receive(self, peer, payload, now_s):
        if payload == b"invalid":
            raise ValueError(payload)
        self.received.append((peer.name, payload))

    def _send_due(self, link, now_s):
        while self.to_send:
            (site,) = link.peers
            link.send(site, self.channel.spec.name, self.to_send.pop(0))
        return math.inf


def test_each_channel_gets_its_own_messages_and_an_invalid_one_is_only_reported():
    ours = [Mailbox("gaze", b"left"), Mailbox("video", b"frame 1", b"invalid", b"frame 2")]
    gaze, video = Mailbox("gaze"), Mailbox("video")
    world = World()
    world.start("a", channels=[mailbox.channel for mailbox in ours])
    b = world.start("b", channels=[gaze.channel, video.channel])
    world.run_into_session()
    assert gaze.received == [("a", b"left")]
    assert video.received == [("a", b"frame 1"), ("a", b"frame 2")]
    assert select(b.told, Code.PEER_INVALID_MESSAGE, subject="a")
