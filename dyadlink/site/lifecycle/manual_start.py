"""Holds a session back until the operator of any one site starts it."""

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.service import SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.peer import Peer


class ManualStart:
    """The `start` command. The request travels in the site's state, and the first site acts on it.

    Unless it `is_enabled`, the session may start at any time. A command's thread calls `execute`,
    and the main thread the rest. `is_requested` says that this site's operator has asked.
    """

    def __init__(self, context: SiteContext, link: Link, is_enabled: bool) -> None:
        self._site = context.site
        self._notices = context.notices
        self._link = link
        self._is_enabled = is_enabled
        self._unready_sites = [context.site]
        self.is_requested = False

    @property
    def allows_start(self) -> bool:
        return not self._is_enabled or bool(self._requesting_sites())

    @property
    def is_awaited(self) -> bool:
        """Whether nothing but an operator's command is missing."""
        return not self._unready_sites and not self.allows_start

    def execute(self, _: ControlRequest, /) -> str:
        """Requests the start. Raises DyadlinkError unless the session is waiting only for that."""
        if self._link.state.start:
            raise DyadlinkError(
                "The session has started already. To start its protocol, use "
                "`dyadlink protocol start`."
            )
        if not self._is_enabled:
            raise DyadlinkError(
                "This session starts by itself when every site is ready. To start it yourself, "
                'put start = "manual" under [session].'
            )
        if unready := self._unready_sites:
            raise DyadlinkError(
                f"The session cannot start while it waits for {', '.join(unready)}. Try again "
                "when every site is ready."
            )
        self.is_requested = True
        return "The session starts in about a second."

    def update(self, now_s: float, is_ready: bool) -> None:
        """Tracks which sites are ready, until the start. `is_ready` says that this one is."""
        peers = self._link.peers.values()
        unready = [peer.name for peer in peers if not _is_ready(peer, now_s)]
        if not unready and not is_ready:
            unready = [self._site]
        have_become_ready = bool(self._unready_sites) and not unready
        is_running = any(peer.state and peer.state.start for peer in peers)
        if self._is_enabled and have_become_ready and not is_running:
            self._notices.info(
                Code.SESSION_READY,
                "Every site is ready.",
                "Start the session on the page, or with `dyadlink start`.",
            )
        # Otherwise the session would start, with nobody looking, whenever that site came back.
        if unready and self.is_requested:
            self.is_requested = False
            self._notices.warning(
                Code.SESSION_START_REFUSED,
                f"The session was not started, because it waits for {', '.join(unready)} again.",
                "Start it when every site is ready.",
            )
        self._unready_sites = unready

    def report_who_started(self) -> None:
        if sites := self._requesting_sites():
            self._notices.info(
                Code.SESSION_START_REQUESTED,
                f"The operator at {' and '.join(sites)} started the session.",
            )

    def _requesting_sites(self) -> list[str]:
        sites = [self._site] if self.is_requested else []
        for peer in self._link.peers.values():
            if peer.state and peer.state.asks_to_start:
                sites.append(peer.name)
        return sites


def _is_ready(peer: Peer, now_s: float) -> bool:
    return peer.is_up(now_s) and peer.state is not None and peer.state.phase in ("ready", "running")
