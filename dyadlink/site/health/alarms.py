"""Alarms for what fails to arrive although the link is up: a peer's audio, or anyone's signals."""

import math

from dyadlink.notices import Code
from dyadlink.site.audio.client import AudioClient
from dyadlink.site.lifecycle.start_stop import running_peers
from dyadlink.site.pipeline import SignalPipeline
from dyadlink.site.service import AtStart, Periodic, Service, SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.peer import Peer
from dyadlink.streaming.transport.ports import PortKind

CHECK_EVERY_S = 0.2
# The audio lanes connect on their own, and may come up this much after the link.
AUDIO_GRACE_S = 5.0
# The data of a site that has come back may arrive this much after it has.
DATA_GRACE_S = 3.0


class AudioPortAlarms(Service):
    """Holds the start back until the audio lanes reach every peer, and says if they do not."""

    def __init__(self, context: SiteContext, link: Link, audio: AudioClient) -> None:
        self._context = context
        self._link = link
        self._audio = audio
        self._checks = Periodic(CHECK_EVERY_S)
        self._silent_since_s: dict[str, float] = {}

    @property
    def ready(self) -> bool:
        # A site that is late for a running session does not wait for peers that are absent.
        return self._audio.reaches_all or bool(running_peers(self._link, self._context.now()))

    def step(self, now_s: float) -> None:
        if not self._checks.is_due(now_s):
            return
        for name, peer in self._link.peers.items():
            if not self._is_silent(peer, now_s):
                self._silent_since_s.pop(name, None)
                self._context.notices.clear_alarm(Code.AUDIO_PORT_CLOSED, subject=name)
                continue
            since_s = self._silent_since_s.setdefault(name, now_s)
            if now_s - since_s > AUDIO_GRACE_S:
                self._raise_alarm(name)

    def _is_silent(self, peer: Peer, now_s: float) -> bool:
        """Whether both audio processes are running, and ours hears nothing from the peer's."""
        status = self._audio.status
        if status is None or peer.state is None or not peer.is_up(now_s):
            return False
        return peer.state.health.audio_is_open and peer.name in status.silent_sites

    def _raise_alarm(self, name: str) -> None:
        listener = self._context.session.listener(self._context.site, name)
        assert listener is not None
        address = listener.address
        self._context.notices.raise_alarm(
            Code.AUDIO_PORT_CLOSED,
            f"The link to {name} is up but its audio is not.",
            f"Check that TCP port {PortKind.AUDIO.of(address).port} of {address.host} is open, as "
            f"well as {address.port}.",
            subject=name,
        )


class LateDataAlarms(Service):
    """Raises an alarm for each participant whose signals do not reach the engine in time.

    There is none if the cause is known: their site is absent, or its files have ended.
    """

    def __init__(self, context: SiteContext, link: Link, pipeline: AtStart[SignalPipeline]) -> None:
        self._context = context
        self._link = link
        self._pipeline = pipeline
        self._checks = Periodic(CHECK_EVERY_S)
        self._last_absent_s = dict.fromkeys(context.session.sites, -math.inf)

    def step(self, now_s: float) -> None:
        pipeline = self._pipeline.service
        if pipeline is None or not self._checks.is_due(now_s):
            return
        context = self._context
        session_s = context.clock.to_session(now_s)
        if session_s >= context.span.stop_s:
            return
        running = running_peers(self._link, now_s)
        for site, peer in self._link.peers.items():
            if peer.has_changed or peer not in running:
                self._last_absent_s[site] = now_s
        late = {signal.participant for signal in pipeline.engine.late_signals(session_s)}
        for name, participant in context.session.participants.items():
            site = participant.site
            was_absent = now_s - self._last_absent_s[site] < DATA_GRACE_S
            if name not in late or was_absent or session_s > self._end_of_files_s(site):
                context.notices.clear_alarm(Code.DATA_LATE, participant=name)
            else:
                context.notices.raise_alarm(
                    Code.DATA_LATE,
                    f"Data of {name} are missing or too late, so values that need them are n/a.",
                    f"Check the devices and the network at {site}.",
                    participant=name,
                )

    def _end_of_files_s(self, site: str) -> float:
        """Returns the session time at which the first of a site's files ends, or infinity."""
        peer = self._link.peers.get(site)
        hello = peer.hello if peer else self._link.hello
        if hello is None or not hello.length_s:
            return math.inf
        return self._context.span.start_s + hello.length_s
