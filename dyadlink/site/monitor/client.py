"""The daemon's side of the monitor: status and data go out, and the page's requests come in."""

import math
import pickle
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, Self

import msgspec

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.monitor import status_json
from dyadlink.monitor.alarms import Alarms
from dyadlink.monitor.charts.session_history import HISTORY, SessionHistory
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.messages import Call, Heartbeat, Reply
from dyadlink.monitor.status import NOT_CONNECTED, Status
from dyadlink.notices import Code, Notice, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.supervisor import RESTARTED, SupervisedProcess
from dyadlink.runtime.threads import Worker, crash_notice, drain
from dyadlink.signals import SessionMarker
from dyadlink.site.control.server import ControlRequest
from dyadlink.sync.session_clock import SessionClock

STEP_S = 0.1
RESEND_S = 0.5
BACKLOG = 2000
FINISH_S = 3.0
# The charts go on for this long without a page, so that a reload finds them whole.
UNWATCHED_S = 10.0


class _Acknowledgement(msgspec.Struct):
    alarms: list[int]


def _serve(daemon: Connection, notices: Notices, door: ListenSocket) -> None:
    from dyadlink.monitor.process import serve  # the daemon is spared the web server

    serve(daemon, notices, door)


class SiteMonitor:
    """The page's process is started by the first browser that comes to `door`, if there is one.

    The alarms and the past are kept here, so they need no such process and outlast any.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        door: ListenSocket | None,
        stop: threading.Event,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._session = session
        self._site = site
        self._door = door
        self._stop = stop
        self._clock = clock
        self._notices = notices
        self._child: SupervisedProcess | None = None
        self._worker = Worker("line to the monitor's page", self._step, notices)
        self._kept: dict[str, object] = {}
        self._alarms = Alarms()
        self._past = SessionHistory()
        self._lock = threading.RLock()  # so that a message is in the past, or comes after it
        self._is_open = False
        self._watched_s = -math.inf
        self._told: deque[tuple[str, Notice]] = deque(maxlen=BACKLOG)
        self._shown: tuple[Status | None, float] = (None, now())
        self._sent: tuple[Status | None, float] = (None, now())
        self.obey: Callable[[ControlRequest], str] | None = None

    def __enter__(self) -> Self:
        return self

    def open(self) -> None:
        if self._door:
            self._is_open = True
            self._worker.__enter__()

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """Comes after the files are closed, so that the page's last word is true of them."""
        if self._is_open:
            self._worker.__exit__()
        if self._child is None:
            return
        why = crash_notice(error, "site").message if isinstance(error, Exception) else None
        ending = {"error": why, "is_complete": not (why or self._notices.failed)}
        self.send("status", self._status() | {"phase": "ended", "age_s": 0.0, "ending": ending})
        if self._child.is_up:
            self._child.finish(FINISH_S)
        self._child.__exit__()

    @property
    def is_watched(self) -> bool:
        return now() - self._watched_s < UNWATCHED_S

    def send(self, topic: str, payload: object) -> None:
        """To every panel. May be called from any thread, and never waits for the page."""
        with self._lock:
            self._past.take(topic, payload)
            if self._child:
                self._child.send((topic, payload))

    def keep(self, topic: str, payload: object) -> None:
        """As `send`; and a process that starts later is given the latest of each topic."""
        with self._lock:
            self._kept[topic] = payload
            self.send(topic, payload)

    def show(self, status: Status) -> None:
        self._shown = (status, now())

    def tell(self, notice: Notice, site: str) -> None:
        span = self._clock.span
        origin = {"site": site, "unix_s": time.time()}
        time_s = max(0.0, self._clock.to_session(now()) - span.start_s) if span else None
        told = {"time_s": time_s, "is_problem": notice.is_problem}
        self.send("notice", told | status_json.describe_notice(notice) | origin)
        if notice.is_problem:
            self._told.append((site, notice))

    def mark(self, marker: SessionMarker) -> None:
        if span := self._clock.span:
            origin = {"site": marker.site, "source": marker.source, "unix_s": time.time()}
            time_s = marker.time_s - span.start_s
            self.send("marker", {"time_s": time_s, "text": marker.text, **origin})

    def _step(self) -> None:
        if self._child is None:
            self._await_browser()
            return
        messages = self._child.receive(STEP_S)
        for message in messages:
            if message is RESTARTED:
                self._brief(self._child)
            elif message is Heartbeat.WATCHED:
                self._watched_s = now()
            elif now() < message.until_s:
                self.send("reply", self._answer(message))
        if messages or self._shown[0] is not self._sent[0] or now() - self._sent[1] > RESEND_S:
            self._sent = (self._shown[0], now())
            self.send("status", self._status())

    def _await_browser(self) -> None:
        """Its request waits at the door until the process is there to take it."""
        assert self._door is not None
        self._follow_problems()
        if select.select([self._door.listener], [], [], STEP_S)[0]:
            child = SupervisedProcess(
                "monitor",
                _serve,
                (self._door,),
                self._notices,
                Code.MONITOR_DOWN,
                BACKLOG,
                meanwhile="Recording and sound go on.",
                remedy="Follow the session in the terminal.",
                is_vital=False,
            )
            self._brief(child.__enter__())

    def _brief(self, child: SupervisedProcess) -> None:
        status = self._status()
        with self._lock:
            self._child = child
            child.send((HISTORY, (pickle.dumps(self._past), status)))
            for message in self._kept.items():
                child.send(message)

    def _follow_problems(self) -> None:
        status = self._shown[0]
        for site, notice in drain(self._told):
            self._alarms.happened(site, notice, time.time())
        heard = [site for site in status.sites if site.phase != NOT_CONNECTED] if status else []
        problems = {site.name: site.health.alarms(site.name) for site in heard}
        self._alarms.stand(problems | {self._site: self._notices.active()}, time.time())

    def _status(self) -> dict[str, Any]:
        self._follow_problems()
        (status, shown_s) = self._shown
        alarms = self._alarms.shown()
        return status_json.describe(self._session, self._site, status, now() - shown_s, alarms)

    def _answer(self, call: Call) -> Reply:
        try:
            return Reply(call.number, self._do(call), is_error=False)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            text = f"That is no request of this monitor's ({error}). Reload the page."
        except DyadlinkError as error:
            text = str(error)
        except Exception as error:  # or one faulty control would end the status and the alarms
            text = crash_notice(error, "control").message
        return Reply(call.number, text, is_error=True)

    def _do(self, call: Call) -> str:
        if call.verb == "acknowledge":
            numbers = msgspec.json.decode(call.body, type=_Acknowledgement).alarms
            for alarm in self._alarms.acknowledge(numbers):
                self._notices.info(
                    Code.ALARM_ACKNOWLEDGED,
                    f"Acknowledged: {alarm.notice.message}",
                    subject=alarm.notice.code.value,
                )
            return "Acknowledged."
        if call.verb == "stop":
            self._notices.info(
                Code.SESSION_STOP_REQUESTED, "The operator has stopped this site from its monitor."
            )
            self._stop.set()
            return f"Stopping {self._site}."
        if self.obey is None:
            raise DyadlinkError(f"{self._site} is still opening its devices. Wait for that.")
        return self.obey(msgspec.json.decode(call.body, type=ControlRequest))
