"""A calibration's channels on the link: network probes first, and then the measurements.

The measurements are a single message, which is repeated until it is acknowledged. Neither it nor
its acknowledgement has a sequence number on the wire, so `streaming/reliable.py` does not apply.
"""

import math
from functools import partial
from typing import TypeAlias

import msgspec
import numpy as np

from dyadlink.calibration.metrics import Measurements
from dyadlink.calibration.plan import CalibrationPlan
from dyadlink.recording.streams import Stream, numbers_stream
from dyadlink.signals import Block, Seconds
from dyadlink.site.service import Periodic, SiteContext
from dyadlink.streaming.codec import Codec
from dyadlink.streaming.hooks import ChannelSender, LinkChannel
from dyadlink.streaming.messages import Count
from dyadlink.streaming.peer import Peer
from dyadlink.streaming.transport.ports import ChannelSpec

# Each round of probes goes on all these channels at once, so that a connection which waits for a
# lost packet can be told from a slow path or a busy computer.
N_PROBE_CHANNELS = 4
CHANNEL_NAMES = [f"calibration {number}" for number in range(N_PROBE_CHANNELS)]
MEASUREMENTS_CHANNEL = CHANNEL_NAMES[0]
# Another one, so that an acknowledgement does not queue behind the measurements.
ACK_CHANNEL = CHANNEL_NAMES[1]
ROUND_S = 0.02
RESEND_EVERY_S = 2.0
# How often to look for something to send, outside the plan's time for probes.
IDLE_S = 0.1
# The rows of a `probe_stream`.
UNITS = {"round": "rounds", "line": "lines", "sent": "seconds", "arrived": "seconds"}


class _NetworkProbe(msgspec.Struct, tag="probe", array_like=True):
    """One timestamped message, from which the peer measures the one-way delay."""

    round_number: Count
    sent_s: Seconds  # session time


class _MeasurementsMessage(msgspec.Struct, tag="findings", array_like=True):
    """Carries this site's measurements to a peer, until it acknowledges them."""

    measurements: Measurements


class _MeasurementsAck(msgspec.Struct, tag="thanks", array_like=True):
    """Says that the peer's measurements have arrived."""


_Message: TypeAlias = _NetworkProbe | _MeasurementsMessage | _MeasurementsAck
_CODEC: Codec[_Message] = Codec(_Message, is_versioned=False)


def probe_stream(peer: str) -> Stream:
    """Returns the recording's stream of the probes from a peer. Its times are session time."""
    return numbers_stream(f"network probes from {peer}", "NetworkProbes", UNITS, local=False)


class CalibrationChannels:
    """The handlers of a calibration's channels, which run in the link's thread.

    Another thread may call `offer`, and read `received`, which has each peer's measurements, and
    `acknowledged`, the peers that have ours.
    """

    def __init__(self, context: SiteContext, plan: CalibrationPlan) -> None:
        self._context = context
        self._plan = plan
        self._streams = {peer: probe_stream(peer) for peer in context.session.peers(context.site)}
        self._round_number = 0
        self._round_s = -math.inf
        self._resends = Periodic(RESEND_EVERY_S)
        self._offer: bytes | None = None
        self._acks_due: set[str] = set()
        self.received: dict[str, Measurements] = {}
        self.acknowledged: set[str] = set()

    def link_channels(self) -> list[LinkChannel]:
        """Returns the channels. The first one's `send_due` sends for them all."""
        channels = []
        for number, name in enumerate(CHANNEL_NAMES):
            send_due = self._send_due if number == 0 else None
            receive = partial(self._receive, number)
            channels.append(LinkChannel(ChannelSpec(name), receive, send_due))
        return channels

    def offer(self, measurements: Measurements) -> None:
        """Has the measurements, as they are now, sent to every peer."""
        self._offer = _CODEC.encode(_MeasurementsMessage(measurements))

    def _receive(self, channel_number: int, peer: Peer, payload: bytes, now_s: float) -> None:
        clock = self._context.clock
        match _CODEC.decode(payload):
            case _NetworkProbe(round_number, sent_s) if clock.span:
                arrived_s = clock.to_session(now_s)
                sample = np.array([[round_number], [channel_number], [sent_s], [arrived_s]], float)
                block = Block(sample, np.array([arrived_s]))
                self._context.recorder.add_samples(self._streams[peer.name], block)
            case _MeasurementsMessage(measurements):
                if measurements.sites() != {peer.name}:
                    raise ValueError("the measurements of another site")
                self.received[peer.name] = measurements
                self._acks_due.add(peer.name)
            case _MeasurementsAck():
                self.acknowledged.add(peer.name)

    def _send_due(self, link: ChannelSender, now_s: float) -> float:
        while self._acks_due:
            link.send(self._acks_due.pop(), ACK_CHANNEL, _CODEC.encode(_MeasurementsAck()))
        if self._offer and self._resends.is_due(now_s):
            for site in link.peers.keys() - self.acknowledged:
                link.send(site, MEASUREMENTS_CHANNEL, self._offer)
        clock = self._context.clock
        elapsed_s = clock.to_session(now_s) - clock.span.start_s if clock.span else 0.0
        if not self._plan.network.contains(elapsed_s):
            return now_s + IDLE_S
        # A late round is not made up for: the gap between two is what shows a loss.
        if now_s - self._round_s >= ROUND_S:
            self._round_s = now_s
            self._send_round(link)
        return self._round_s + ROUND_S

    def _send_round(self, link: ChannelSender) -> None:
        for site in link.peers:
            for channel in CHANNEL_NAMES:
                probe = _NetworkProbe(self._round_number, self._context.session_now())
                link.send(site, channel, _CODEC.encode(probe))
        self._round_number += 1
