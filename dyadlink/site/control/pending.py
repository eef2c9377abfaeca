"""The audio controls of this site's operator that another site has not received yet."""

import threading

from dyadlink.monitor.status import PendingControl
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import Control, SessionEvent


class PendingControls:
    """Hands this site's events to the link, and finds the controls among the unacknowledged ones.

    The link delivers in order, so those that a peer lacks are the last ones. Any thread may call
    either method.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._lock = threading.Lock()
        self._n_events = 0
        # The latest control on each (action, subject, target), with its number among the events.
        self._controls: dict[tuple[str, str, str], tuple[int, Control]] = {}

    def broadcast(self, event: SessionEvent) -> None:
        """In place of the link's own method: every event must pass here, to be numbered."""
        with self._lock:
            self._link.broadcast(event)
            if isinstance(event, Control) and event.action != "play":
                self._controls[event.action, event.subject, event.target] = (self._n_events, event)
            self._n_events += 1

    def current(self) -> list[PendingControl]:
        link = self._link
        with self._lock:
            n_confirmed = {site: self._n_events - link.unconfirmed(site) for site in link.peers}
            controls = list(self._controls.values())
        pending = []
        for number, control in controls:
            if sites := [site for site, count in n_confirmed.items() if number >= count]:
                pending.append(PendingControl(control, sites))
        return pending
