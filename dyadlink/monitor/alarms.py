"""Keeps each problem before the operator until it is both over and acknowledged."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from dyadlink.notices import Notice

MAX_ALARMS = 100


@dataclass
class Alarm:
    """One that `is_passing` happened once, and has no end to wait for. Times are Unix times."""

    number: int
    site: str
    notice: Notice
    began_s: float
    ended_s: float | None = None
    times: int = 1
    is_passing: bool = False
    is_acknowledged: bool = False


class Alarms:
    def __init__(self) -> None:
        self._alarms: dict[tuple[str, Notice], Alarm] = {}
        self._numbers = itertools.count(1)

    def add_problem(self, site: str, notice: Notice, now_s: float) -> None:
        """A problem has been told. If it is not found standing, it was a passing one."""
        held = self._alarms.get((site, notice))
        if held is None or held.ended_s is not None:
            alarm = self._raise(site, notice, now_s)
            alarm.ended_s = now_s
            alarm.is_passing = True

    def set_active(self, problems: Mapping[str, Iterable[Notice]], now_s: float) -> None:
        """What stands at each site that can be heard. Nothing changes for one that cannot."""
        standing = dict.fromkeys(
            (site, notice) for site, notices in problems.items() for notice in notices
        )
        for key, alarm in list(self._alarms.items()):
            if alarm.site in problems and key not in standing and alarm.ended_s is None:
                alarm.ended_s = now_s
                if alarm.is_acknowledged:
                    del self._alarms[key]
        for key in standing:
            held = self._alarms.get(key)
            if held is None or held.ended_s is not None:
                alarm = self._raise(*key, now_s)
                if held and held.is_passing:  # it was told a moment before it was seen to stand
                    alarm.times = held.times

    def acknowledge(self, numbers: Iterable[int]) -> list[Alarm]:
        """By number, so that one which came since the page was drawn is not swept along."""
        seen = set(numbers)
        done = [a for a in self._alarms.values() if a.number in seen and not a.is_acknowledged]
        for alarm in done:
            alarm.is_acknowledged = True
            if alarm.ended_s is not None:
                del self._alarms[alarm.site, alarm.notice]
        return done

    def by_urgency(self) -> list[Alarm]:
        """The most pressing first, and of those the earliest, which is the likeliest cause."""
        return sorted(
            self._alarms.values(),
            key=lambda alarm: (alarm.is_acknowledged, alarm.ended_s is not None, alarm.number),
        )

    def _raise(self, site: str, notice: Notice, now_s: float) -> Alarm:
        held = self._alarms.pop((site, notice), None)
        if len(self._alarms) >= MAX_ALARMS:
            self._make_room()
        alarm = Alarm(next(self._numbers), site, notice, now_s, times=held.times + 1 if held else 1)
        self._alarms[site, notice] = alarm
        return alarm

    def _make_room(self) -> None:
        """A flood of one kind must not push out an unread other. The recording has them all."""
        kinds = defaultdict(list)
        for (site, notice), alarm in self._alarms.items():
            if alarm.ended_s is not None:
                kinds[site, notice.code].append((site, notice))
        if kinds:
            del self._alarms[max(kinds.values(), key=len)[0]]
