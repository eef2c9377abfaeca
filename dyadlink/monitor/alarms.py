"""The monitor's list of alarms: a problem stays on it until it is both cleared and acknowledged."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from dyadlink.notices import Code, Notice

MAX_ALARMS = 100

# The site, and its notice.
_Key = tuple[str, Notice]


@dataclass
class Alarm:
    """One problem at one site. The names of the fields are keys in `/api/status`."""

    number: int  # new each time that the problem occurs, or its words change
    site: str
    notice: Notice
    began_s: float  # Unix time
    ended_s: float | None = None  # Unix time; None while the problem is active
    times: int = 1  # how often it has occurred while it was on the list
    is_passing: bool = False  # a single event, such as a gap, that has no end to wait for
    is_acknowledged: bool = False


class Alarms:
    """The alarms of all sites, as the operator of one site sees them. Times are Unix times."""

    def __init__(self) -> None:
        self._alarms: dict[_Key, Alarm] = {}  # the oldest first
        self._numbers = itertools.count(1)

    def add_problem(self, site: str, notice: Notice, now_s: float) -> None:
        """Adds a problem that was reported. It counts as a single event until it is seen active."""
        key = (site, notice)
        if self._is_active(key) or self._active_in_other_words(key):
            return
        alarm = self._add(key, now_s)
        alarm.ended_s = now_s
        alarm.is_passing = True

    def set_active(self, problems: Mapping[str, Iterable[Notice]], now_s: float) -> None:
        """Sets the active problems of each connected site. Other sites' alarms stay as they are."""
        active = [(site, notice) for site, notices in problems.items() for notice in notices]
        still_active = set(active)
        for key in active:
            earlier = self._active_in_other_words(key)
            if earlier and earlier not in still_active:
                self._reword(earlier, key)

        for key, alarm in list(self._alarms.items()):
            has_cleared = alarm.site in problems and key not in still_active
            if has_cleared and alarm.ended_s is None:
                alarm.ended_s = now_s
                if alarm.is_acknowledged:
                    del self._alarms[key]

        for key in active:
            if self._is_active(key):
                continue
            previous = self._alarms.get(key)
            alarm = self._add(key, now_s)
            # It was reported a moment before it was seen active, and that is one occurrence.
            if previous and previous.is_passing:
                alarm.times = previous.times

    def acknowledge(self, numbers: Iterable[int]) -> list[Alarm]:
        """Acknowledges alarms, and returns those that had not been acknowledged before.

        They are named by number, so that one which came after the page was drawn is not included.
        """
        chosen = set(numbers)
        acknowledged = [
            alarm
            for alarm in self._alarms.values()
            if alarm.number in chosen and not alarm.is_acknowledged
        ]
        for alarm in acknowledged:
            alarm.is_acknowledged = True
            if alarm.ended_s is not None:
                del self._alarms[alarm.site, alarm.notice]
        return acknowledged

    def by_urgency(self) -> list[Alarm]:
        """Returns the most urgent first, and of those the earliest, the likeliest cause."""
        return sorted(
            self._alarms.values(),
            key=lambda alarm: (alarm.is_acknowledged, alarm.ended_s is not None, alarm.number),
        )

    def _is_active(self, key: _Key) -> bool:
        return key in self._alarms and self._alarms[key].ended_s is None

    def _active_in_other_words(self, key: _Key) -> _Key | None:
        """Finds the same alarm in other words, as a list of bad channels is when it grows."""
        site, notice = key
        if not notice.is_alarm or self._is_active(key):
            return None
        for other in self._alarms:
            other_site, other_notice = other
            is_same = other_site == site and other_notice.identity == notice.identity
            if is_same and self._is_active(other):
                return other
        return None

    def _reword(self, earlier: _Key, key: _Key) -> None:
        """The alarm goes on from when it began, and its new words have to be acknowledged."""
        previous = self._alarms.pop(earlier)
        self._add(key, previous.began_s).times = previous.times

    def _add(self, key: _Key, now_s: float) -> Alarm:
        """Adds an active alarm, in place of an earlier one for the same problem."""
        previous = self._alarms.pop(key, None)
        if len(self._alarms) >= MAX_ALARMS:
            self._drop_one()
        site, notice = key
        times = previous.times + 1 if previous else 1
        alarm = Alarm(next(self._numbers), site, notice, now_s, times=times)
        self._alarms[key] = alarm
        return alarm

    def _drop_one(self) -> None:
        """Drops the oldest cleared alarm of the commonest kind. The recording has them all.

        So a flood of one kind does not push out an unread alarm of another.
        """
        cleared_by_kind: dict[tuple[str, Code], list[_Key]] = defaultdict(list)
        for key, alarm in self._alarms.items():
            if alarm.ended_s is not None:
                cleared_by_kind[alarm.site, alarm.notice.code].append(key)
        if cleared_by_kind:
            commonest = max(cleared_by_kind.values(), key=len)
            del self._alarms[commonest[0]]
