"""`share = "full"`: connects the amplifiers and the recorder with the link's raw-data channel."""

from collections.abc import Sequence
from contextlib import ExitStack

from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Block, join
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.service import Service, SiteContext
from dyadlink.site.sharing.policy import copied_amplifiers
from dyadlink.site.sharing.raw_channel import RawDataChannel
from dyadlink.site.sharing.raw_receiver import RawDataReceiver
from dyadlink.streaming import bulk
from dyadlink.streaming.link import Link

RECORD_EVERY_S = 0.02


class RawDataSharing(Service):
    """Queues this site's raw data for the peers, and records theirs from a thread of its own."""

    def __init__(
        self,
        context: SiteContext,
        channel: RawDataChannel,
        link: Link,
        amplifiers: Sequence[SiteAmplifier],
    ) -> None:
        session = context.session
        site = context.site
        self._context = context
        self._channel = channel
        self._link = link
        copied = copied_amplifiers(session, site)
        self._taps = [(one, one.tap()) for one in amplifiers if one.name in copied]
        self._n_samples_sent = dict.fromkeys(copied, 0)
        self._receivers = {
            peer: RawDataReceiver(
                session, site, peer, context.recorder, context.clock, context.notices
            )
            for peer in channel.sending_peers
        }

    def open(self, stack: ExitStack) -> None:
        if self._receivers:
            stack.callback(self._conclude)
            notices = self._context.notices
            stack.enter_context(
                Worker("copy of raw data", self._record, notices, RECORD_EVERY_S, restarts=True)
            )

    def step(self, now_s: float) -> None:
        """Queues the amplifiers' new samples, in session time."""
        for amplifier, tap in self._taps:
            if not tap:
                continue
            local = join(drain(tap))
            block = Block(local.data, self._context.clock.to_session(local.times_s))
            first = self._n_samples_sent[amplifier.name]
            self._n_samples_sent[amplifier.name] += len(block)
            self._channel.add_outgoing(bulk.pack(amplifier.name, amplifier.layout, first, block))
            self._link.wake()

    @property
    def drained(self) -> bool:
        if any(tap for _, tap in self._taps):
            return False
        return self._channel.is_delivered(self._link.peers, self._context.now())

    def _record(self) -> None:
        for site, receiver in self._receivers.items():
            peer = self._link.peers[site]
            if peer.agrees and peer.hello:
                receiver.handle_hello(peer.hello)
            if receiver.is_backed_up:
                continue
            if arrived := self._channel.drain_arrived(site):
                receiver.record(arrived, self._context.session_now())

    def _conclude(self) -> None:
        self._record()
        for receiver in self._receivers.values():
            receiver.report_early_ends()
