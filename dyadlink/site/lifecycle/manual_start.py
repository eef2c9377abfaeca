"""Holds a session back until the operator of any one site starts it."""

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.site.control.server import ControlRequest
from dyadlink.streaming.link import Link


class ManualStart:
    """The operator's word travels in the site's state, and the first site acts on it."""

    def __init__(self, is_wanted: bool, site: str, link: Link, notices: Notices) -> None:
        self._is_wanted = is_wanted
        self._site = site
        self._link = link
        self._notices = notices
        self._unready = [site]
        self.is_asked = False

    @property
    def allows(self) -> bool:
        return not self._is_wanted or bool(self._askers())

    @property
    def is_awaited(self) -> bool:
        return not self._unready and not self.allows

    def obey(self, _: ControlRequest, /) -> str:
        if self._link.state.start:
            raise DyadlinkError(
                "The session has started already. To start its protocol, use "
                "`dyadlink protocol start`."
            )
        if not self._is_wanted:
            raise DyadlinkError(
                "This session starts by itself when every site is ready. To start it yourself, "
                'put start = "manual" under [session].'
            )
        if unready := self._unready:
            raise DyadlinkError(
                f"The session cannot start while it waits for {', '.join(unready)}. Try again "
                "when every site is ready."
            )
        self.is_asked = True
        return "The session starts in about a second."

    def step(self, now_s: float, is_ready: bool) -> None:
        """Until the session starts. `is_ready` says that this site is."""
        unready = [
            peer.name
            for peer in self._link.peers.values()
            if not (peer.is_up(now_s) and peer.state and peer.state.phase in ("ready", "running"))
        ] or [self._site] * (not is_ready)
        is_running = any(p.state and p.state.start for p in self._link.peers.values())
        if self._is_wanted and self._unready and not unready and not is_running:
            self._notices.info(
                Code.SESSION_READY,
                "Every site is ready.",
                "Start the session on the page, or with `dyadlink start`.",
            )
        # Or the session would start, with nobody looking, whenever that site came back.
        if unready and self.is_asked:
            self.is_asked = False
            self._notices.warning(
                Code.SESSION_START_REFUSED,
                f"The session was not started, because it waits for {', '.join(unready)} again.",
                "Start it when every site is ready.",
            )
        self._unready = unready

    def say_who(self) -> None:
        if askers := self._askers():
            self._notices.info(
                Code.SESSION_START_REQUESTED,
                f"The operator at {' and '.join(askers)} started the session.",
            )

    def _askers(self) -> list[str]:
        peers = self._link.peers.values()
        others = [peer.name for peer in peers if peer.state and peer.state.asks_to_start]
        return [self._site] * self.is_asked + others
