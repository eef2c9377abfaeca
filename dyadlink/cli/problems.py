"""Follows the problems that a terminal shows, so that it shows one cause as one incident."""

from collections.abc import Iterable

from msgspec.structs import replace

from dyadlink.monitor.alarms import Alarms
from dyadlink.monitor.incidents import Incident, group_incidents
from dyadlink.monitor.status import Status
from dyadlink.notices import Notice


class TerminalProblems:
    """Groups by the monitor's rules. It belongs to one thread, and times are Unix times."""

    def __init__(self) -> None:
        self._alarms = Alarms()
        self._status: Status | None = None

    def update(self, status: Status, now_s: float) -> None:
        """Takes the active alarms of every site."""
        if status is self._status:
            return
        self._status = status
        active = {}
        for site in status.sites:
            alarms = site.health.alarms(site.name)
            if site.name != status.site:
                alarms = [alarm.told_by(site.name) for alarm in alarms]
            active[site.name] = map(_as_in_a_status, alarms)
        self._alarms.set_active(active, now_s)

    def add(self, notices: Iterable[Notice], now_s: float) -> list[Notice]:
        """Takes the notices that are to be printed. Returns those that follow from another."""
        problems = [notice for notice in notices if notice.is_problem]
        if not problems:
            return []
        for notice in problems:
            self._alarms.add_problem(notice.site or "", _as_in_a_status(notice), now_s)
        incidents = self._grouped(now_s, only_active=False)
        following = {alarm.notice for incident in incidents for alarm in incident.consequences}
        return [notice for notice in problems if _as_in_a_status(notice) in following]

    def active(self, now_s: float) -> list[Incident]:
        """Returns the incidents among the alarms that have not cleared."""
        return self._grouped(now_s, only_active=True)

    def _grouped(self, now_s: float, only_active: bool) -> list[Incident]:
        alarms = [
            one for one in self._alarms.by_urgency() if one.ended_s is None or not only_active
        ]
        if self._status is None or self._status.settings is None:
            return [Incident(alarm) for alarm in alarms]
        return group_incidents(self._status.settings, alarms, now_s)


def _as_in_a_status(notice: Notice) -> Notice:
    """A status does not keep a notice's text and remedy apart."""
    return replace(notice, text=notice.message, remedy="")
