"""Keeps each problem before the operator until it is both over and acknowledged."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

MAX_ALARMS = 100


@dataclass
class Alarm:
    """One that `is_passing` happened once, and has no end to wait for. Times are Unix times."""

    number: int
    site: str
    text: str
    began_s: float
    ended_s: float | None = None
    times: int = 1
    is_passing: bool = False
    is_acknowledged: bool = False


class Alarms:
    def __init__(self) -> None:
        self._alarms: dict[tuple[str, str], Alarm] = {}
        self._numbers = itertools.count(1)

    def happened(self, site: str, text: str, now_s: float) -> None:
        """A problem has been told. If it is not found standing, it was a passing one."""
        held = self._alarms.get((site, text))
        if held is None or held.ended_s is not None:
            alarm = self._raise(site, text, now_s)
            alarm.ended_s, alarm.is_passing = now_s, True

    def stand(self, problems: Mapping[str, Iterable[str]], now_s: float) -> None:
        """What stands at each site that can be heard. Nothing changes for one that cannot."""
        standing = dict.fromkeys((site, text) for site, texts in problems.items() for text in texts)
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
                del self._alarms[alarm.site, alarm.text]
        return done

    def shown(self) -> list[Alarm]:
        """The most pressing first, and of those the earliest, which is the likeliest cause."""
        return sorted(
            self._alarms.values(),
            key=lambda alarm: (alarm.is_acknowledged, alarm.ended_s is not None, alarm.number),
        )

    def _raise(self, site: str, text: str, now_s: float) -> Alarm:
        held = self._alarms.pop((site, text), None)
        if len(self._alarms) >= MAX_ALARMS:
            self._make_room()
        alarm = Alarm(next(self._numbers), site, text, now_s, times=held.times + 1 if held else 1)
        self._alarms[site, text] = alarm
        return alarm

    def _make_room(self) -> None:
        """A flood of one kind must not push out an unread other. The recording has them all."""
        kinds = defaultdict(list)
        for (site, text), alarm in self._alarms.items():
            if alarm.ended_s is not None:
                kinds[site, re.sub(r"[0-9]+", "", text)].append((site, text))
        if kinds:
            del self._alarms[max(kinds.values(), key=len)[0]]
