"""The queue of notices that every thread of a process writes to."""

import threading
from collections import deque
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from dyadlink.notices.codes import Code
from dyadlink.notices.notice import Notice, Severity

# A flood of distinct complaints must not grow a site's memory.
MAX_REMEMBERED = 1000

_AlarmKey = tuple[Code, str, str | None]


class Notices:
    """Collects notices from every thread of a site, for one reader, which calls `drain`.

    An alarm is identified by its code, subject and participant, and is active until it is cleared.
    So raising it in every iteration of a loop reports it once. `on_change` is called after
    a notice is added or an alarm is cleared, from the thread that did so.
    """

    def __init__(
        self, site: str | None = None, *, on_change: Callable[[], None] = lambda: None
    ) -> None:
        self._site = site
        self._on_change = on_change
        self._lock = threading.Lock()
        self._unread: deque[Notice] = deque(maxlen=MAX_REMEMBERED)
        self._active: dict[_AlarmKey, Notice] = {}
        self._active_elsewhere: dict[str, list[Notice]] = {}  # by process
        self._warned: deque[Notice] = deque(maxlen=MAX_REMEMBERED)  # to recognise repeats
        self.failed = False  # whether there has been a failure, even if it was cleared

    def info(
        self,
        code: Code,
        text: str,
        remedy: str = "",
        *,
        subject: str = "",
        participant: str | None = None,
    ) -> None:
        """Reports something that is no problem."""
        self.add(Notice(code, Severity.INFO, text, remedy, None, participant, subject))

    def warning(
        self,
        code: Code,
        text: str,
        remedy: str = "",
        *,
        subject: str = "",
        participant: str | None = None,
        each_time: bool = False,
    ) -> None:
        """Reports a problem that has no end to wait for. By default a repeat is not reported."""
        notice = Notice(code, Severity.WARNING, text, remedy, None, participant, subject)
        self.add(notice, each_time=each_time)

    def raise_alarm(
        self,
        code: Code,
        text: str,
        remedy: str = "",
        *,
        subject: str = "",
        participant: str | None = None,
    ) -> None:
        """Reports a problem that lasts until `clear_alarm`."""
        self.add(Notice(code, Severity.ALARM, text, remedy, None, participant, subject))

    def fail(
        self,
        code: Code,
        text: str,
        remedy: str = "",
        *,
        subject: str = "",
        participant: str | None = None,
    ) -> None:
        """Raises an alarm that leaves the run incomplete."""
        self.add(Notice(code, Severity.FAILURE, text, remedy, None, participant, subject))

    def clear_alarm(
        self,
        code: Code,
        text: str | None = None,
        *,
        subject: str = "",
        participant: str | None = None,
    ) -> None:
        """Ends an alarm. If it was active, `text` is reported as an info of the same code."""
        with self._lock:
            alarm = self._active.pop((code, subject, participant), None)
        if alarm is None:
            return
        if text:
            self.info(code, text, subject=subject, participant=participant)
        else:
            self._on_change()

    def add(self, notice: Notice, *, each_time: bool = False) -> None:
        """Reports a notice, unless it is an active alarm or a repeated warning."""
        notice = self._with_site(notice)
        with self._lock:
            if notice.severity is Severity.FAILURE:
                self.failed = True
            if notice.is_alarm:
                if notice.identity in self._active:
                    return
                self._active[notice.identity] = notice
            elif notice.severity is Severity.WARNING:
                if notice in self._warned and not each_time:
                    return
                self._warned.append(notice)
            self._unread.append(notice)
        self._on_change()

    def merge(self, process: str, unread: Iterable[Notice], active: Iterable[Notice]) -> None:
        """Takes over the new notices and the active alarms of another process of this site."""
        for notice in unread:
            if notice.is_alarm:
                self._unread.append(self._with_site(notice))
            else:
                self.add(notice)
        with self._lock:
            self._active_elsewhere[process] = [self._with_site(alarm) for alarm in active]

    def active(self) -> list[Notice]:
        """Returns the alarms that have not been cleared, in this process and in the merged ones."""
        with self._lock:
            elsewhere = [alarm for alarms in self._active_elsewhere.values() for alarm in alarms]
            return [*self._active.values(), *elsewhere]

    def drain(self) -> list[Notice]:
        """Removes and returns the notices that have come since the last call."""
        return [self._unread.popleft() for _ in range(len(self._unread))]

    def _with_site(self, notice: Notice) -> Notice:
        """Fills in this site's name if the notice has none."""
        return notice if notice.site else replace(notice, site=self._site)
