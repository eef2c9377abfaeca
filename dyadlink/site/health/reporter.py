"""Reports a site's health to its operator and to its peers."""

from dyadlink.monitor.status import View
from dyadlink.notices import Notice
from dyadlink.site.health.meters import HealthMeter
from dyadlink.site.health.notices import NoticeForwarder
from dyadlink.site.health.status import StatusBuilder
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.site.service import Periodic, Service, SiteContext
from dyadlink.site.sharing.policy import shared_health
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import SiteHealth

REPORT_EVERY_S = 0.2


class HealthReporter(Service):
    """Reports five times a second, and at once when an alarm is raised or cleared at any site.

    It is the last service in the list, so it reports what the others did in the same iteration.
    `health` is the latest measurement.
    """

    def __init__(
        self,
        context: SiteContext,
        link: Link,
        meter: HealthMeter,
        status: StatusBuilder,
        forwarder: NoticeForwarder,
        view: View,
        monitor: SiteMonitor,
    ) -> None:
        self._context = context
        self._link = link
        self._meter = meter
        self._status = status
        self._forwarder = forwarder
        self._view = view
        self._monitor = monitor
        self._reports = Periodic(REPORT_EVERY_S)
        self._own_alarms: list[Notice] = []
        self._peers_alarms: list[list[str]] = []
        self.health = SiteHealth()

    def step(self, now_s: float) -> None:
        own_alarms = self._context.notices.active()
        states = [peer.state for peer in self._link.peers.values()]
        peers_alarms = [state.health.problems for state in states if state]
        have_changed = own_alarms != self._own_alarms or peers_alarms != self._peers_alarms
        if self._reports.is_due(now_s) or have_changed:
            self._own_alarms = own_alarms
            self._peers_alarms = peers_alarms
            self._report(now_s)
        self.forward_notices()

    def end(self) -> None:
        """The monitor's closing message depends on how the peers have ended."""
        status = self._status.build(self.health, self._context.now(), with_values=False)
        self._monitor.show_status(status)

    def forward_notices(self) -> None:
        """Shows and records the new notices now. `step` does this too."""
        self._forwarder.forward()

    def summary(self) -> dict[str, object]:
        """Returns the `health` of `summary.json`."""
        self.forward_notices()
        return self._meter.summary(self._forwarder.problems)

    def _report(self, now_s: float) -> None:
        context = self._context
        self.health = self._meter.measure(self._forwarder.warnings, now_s)
        self._link.update_state(health=shared_health(context.session, context.site, self.health))
        for name, peer in self._link.peers.items():
            if peer.state is not None and peer.is_up(now_s):
                self._forwarder.forward_from_peer(name, peer.state.health.notices(name))
        self.forward_notices()
        status = self._status.build(self.health, now_s)
        self._view.show(status)
        self._monitor.show_status(status)
