"""Follows the problems that a terminal shows, so that it shows one cause as one incident."""

from collections.abc import Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from dyadlink.monitor.alarms import Alarms
from dyadlink.monitor.incidents import Incident, group_incidents
from dyadlink.monitor.status import Status
from dyadlink.notices import Code, Notice


@dataclass(frozen=True)
class ProblemPlace:
    """Where a problem stands in its incident.

    `cause` is the code of what it follows from, or None if it is the cause. With `is_repeat`, the
    incident has had a line of its code and participant. `incident` has all its notices.
    """

    cause: Code | None = None
    is_repeat: bool = False
    incident: frozenset[Notice] = frozenset()

    def is_shared_with(self, notice: Notice) -> bool:
        return _as_in_a_status(notice) in self.incident


class TerminalProblems:
    """Groups by the monitor's rules. It belongs to one thread, and times are Unix times."""

    def __init__(self) -> None:
        self._alarms = Alarms()
        self._status: Status | None = None
        # The site and identity of each alarm that has been printed, and is still active.
        self._printed: set[tuple[str, object]] = set()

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
            active[site.name] = list(map(_as_in_a_status, alarms))
        self._printed &= {(site, one.identity) for site, own in active.items() for one in own}
        self._alarms.set_active(active, now_s)

    def add(self, notices: Iterable[Notice], now_s: float) -> dict[Notice, ProblemPlace]:
        """Takes the notices that are to be printed. Returns the place of each problem."""
        problems = [notice for notice in notices if notice.is_problem]
        if not problems:
            return {}
        for notice in problems:
            self._alarms.add_problem(notice.site or "", _as_in_a_status(notice), now_s)
        incidents = self._grouped(now_s, only_active=False)
        return {notice: self._place(notice, incidents) for notice in problems}

    def active(self, now_s: float) -> list[Incident]:
        """Returns the incidents among the alarms that have not cleared."""
        return self._grouped(now_s, only_active=True)

    def _place(self, notice: Notice, incidents: list[Incident]) -> ProblemPlace:
        key = (notice.site or "", notice.identity)
        is_reworded = notice.is_alarm and key in self._printed
        if notice.is_alarm:
            self._printed.add(key)
        for incident in incidents:
            numbers = {alarm.notice: alarm.number for alarm in incident.alarms}
            number = numbers.get(_as_in_a_status(notice))
            if number is None:
                continue
            earlier = {(one.code, one.participant) for one in numbers if numbers[one] < number}
            is_repeat = is_reworded or (notice.code, notice.participant) in earlier
            cause = None if incident.cause.number == number else incident.cause.notice.code
            return ProblemPlace(cause, is_repeat, frozenset(numbers))
        return ProblemPlace(is_repeat=is_reworded)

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
