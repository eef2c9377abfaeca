"""Takes every notice to the terminal, the monitor, the log and the recording."""

from collections import deque
from collections.abc import Callable

from dyadlink.monitor.status import View
from dyadlink.notices import Notice, Notices
from dyadlink.recording.events import NoticeEvent
from dyadlink.runtime.log import log_notice
from dyadlink.site.monitor.client import SiteMonitor

# As many as a `SiteHealth` may hold.
MAX_PROBLEMS = 50
MAX_WARNINGS = 5


class NoticeForwarder:
    """The one reader of a site's notices. It belongs to the main thread.

    `warnings` are this site's latest problems that are not active alarms, for the peers.
    `problems` are the latest messages of any site's problems, for the summary.
    """

    def __init__(self, site: str, notices: Notices, view: View, monitor: SiteMonitor) -> None:
        self._site = site
        self._notices = notices
        self._view = view
        self._monitor = monitor
        self._subscribers: list[Callable[[NoticeEvent], None]] = []
        self._peers_notices: dict[str, list[Notice]] = {}
        self.warnings: deque[Notice] = deque(maxlen=MAX_WARNINGS)
        self.problems: deque[str] = deque(maxlen=MAX_PROBLEMS)

    def subscribe(self, subscriber: Callable[[NoticeEvent], None]) -> None:
        """It gets every notice from now on, as an event for the recording."""
        self._subscribers.append(subscriber)

    def forward(self) -> None:
        """Forwards this site's new notices."""
        for notice in self._notices.drain():
            self._forward(notice, self._site)
            # An alarm that has cleared already goes to the peers as a warning does.
            if notice.is_problem and notice not in self._notices.active():
                self.warnings.append(notice)

    def forward_from_peer(self, site: str, notices: list[Notice]) -> None:
        """Forwards those of a peer's current notices that were not among its last ones."""
        known = self._peers_notices.get(site, [])
        self._peers_notices[site] = notices
        for notice in notices:
            if notice not in known:
                self._forward(notice, site)

    def _forward(self, notice: Notice, site: str) -> None:
        self._monitor.show_notice(notice, site)
        shown = notice if site == self._site else notice.told_by(site)
        self._view.notify(shown)
        log_notice(shown)
        for subscriber in self._subscribers:
            subscriber(NoticeEvent.of(notice, shown.message))
        if notice.is_problem:
            self.problems.append(shown.message)
