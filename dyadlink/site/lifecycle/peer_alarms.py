"""Tells the operator when a peer connects, is lost, ends its run or comes back."""

from dyadlink.notices import Code
from dyadlink.site.lifecycle.start_stop import running_peers
from dyadlink.site.service import Service, SessionStart, SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.peer import Peer

# For this long after we have joined, a peer's state may not yet show that it has joined too.
JOIN_GRACE_S = 2.5
# A peer that ends this near our own stop has ended with us.
SAME_END_S = 1.0


class PeerAlarms(Service):
    """Raises and clears the alarms about each peer, from the state that the link has of it."""

    def __init__(self, context: SiteContext, link: Link) -> None:
        self._clock = context.clock
        self._notices = context.notices
        self._link = link
        # The peers whose absence is an alarm: those that have been there.
        self._expected: set[str] = set()

    def begin(self, start: SessionStart) -> None:
        # A site that joins late has not met the peers that are absent, but they belong there.
        self._expected |= set(self._link.peers)

    def step(self, now_s: float) -> None:
        self._check_refusal()
        for peer in self._link.peers.values():
            self._check_settings(peer)
            self._check_second_run(peer, now_s)
            self._check_rejoined(peer, now_s)
            if peer.has_ended:
                self._report_ended(peer.name, now_s)
            elif peer.is_up(now_s):
                self._report_connected(peer.name)
            elif peer.name in self._expected:
                self._report_lost(peer.name)

    def _check_settings(self, peer: Peer) -> None:
        name = peer.name
        if peer.disagreement and self._clock.span:
            self._notices.warning(Code.PEER_SETTINGS_DIFFER, peer.disagreement, subject=name)
        if peer.has_changed:
            self._notices.raise_alarm(
                Code.PEER_CHANNELS_CHANGED,
                f"Site {name} came back with other channels than the session began with, so its "
                "data are not analysed here.",
                f"Restore them, and start {name} again.",
                subject=name,
            )
        else:
            self._notices.clear_alarm(Code.PEER_CHANNELS_CHANGED, subject=name)

    def _check_second_run(self, peer: Peer, now_s: float) -> None:
        if peer.second_run(now_s):
            self._notices.warning(
                Code.SECOND_RUN,
                f"Site {peer.name} was started a second time, and that run is refused. The first "
                "goes on.",
                "Check that no other site was given its name and key.",
                subject=peer.name,
            )

    def _check_refusal(self) -> None:
        """In a session this takes an outage, during which a second run took this one's place."""
        if self._clock.span and (peer := self._link.refused_by):
            self._notices.raise_alarm(
                Code.SECOND_RUN,
                f"Another run of this site is connected to {peer} in place of this one, which goes "
                "on recording.",
                "End the other run.",
            )
        else:
            self._notices.clear_alarm(Code.SECOND_RUN)

    def _check_rejoined(self, peer: Peer, now_s: float) -> None:
        name = peer.name
        span = self._clock.span
        is_under_way = span and self._clock.to_session(now_s) > span.joined_s + JOIN_GRACE_S
        if peer.session_id:
            self._notices.clear_alarm(
                Code.PEER_NOT_REJOINED, f"Site {name} has rejoined the session.", subject=name
            )
        elif is_under_way and peer.is_up(now_s) and not peer.has_ended:
            self._notices.raise_alarm(
                Code.PEER_NOT_REJOINED,
                f"Site {name} is running again, but records nothing until it has rejoined.",
                "If that takes long, ask what it is waiting for.",
                subject=name,
            )
        else:
            self._notices.clear_alarm(Code.PEER_NOT_REJOINED, subject=name)

    def _report_ended(self, name: str, now_s: float) -> None:
        span = self._clock.span
        self._notices.clear_alarm(Code.LINK_DOWN, subject=name)
        if not span and not running_peers(self._link, now_s):
            self._notices.raise_alarm(
                Code.PEER_ENDED,
                f"Site {name} has ended its run, so there is no session to join.",
                "A new one starts when every site is running again.",
                subject=name,
            )
        elif span and self._clock.to_session(now_s) < span.stop_s - SAME_END_S:
            self._notices.raise_alarm(
                Code.PEER_ENDED,
                f"Site {name} has ended its run. This site goes on recording until it is "
                "stopped too.",
                subject=name,
            )

    def _report_connected(self, name: str) -> None:
        for code in (Code.LINK_DOWN, Code.PEER_ENDED):
            self._notices.clear_alarm(code, f"The link to {name} is back.", subject=name)
        if name not in self._expected:
            self._expected.add(name)
            self._notices.info(Code.PEER_CONNECTED, f"Connected to {name}.", subject=name)

    def _report_lost(self, name: str) -> None:
        meanwhile = "goes on recording" if self._clock.span else "waits"
        self._notices.clear_alarm(Code.PEER_ENDED, subject=name)
        self._notices.raise_alarm(
            Code.LINK_DOWN,
            f"The link to {name} is down.",
            f"This site {meanwhile} and reconnects by itself; check the network, and that the "
            "other is running.",
            subject=name,
        )
