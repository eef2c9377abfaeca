"""The daemon's side of the monitor: status and data go out, and the page's requests come in."""

import contextlib
import math
import pickle
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

import msgspec

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.monitor import status_json
from dyadlink.monitor.alarms import Alarms
from dyadlink.monitor.charts.session_history import HISTORY, SessionHistory
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.messages import REPLY, STATUS, Heartbeat, PageReply, PageRequest
from dyadlink.monitor.open_pages import MAX_WAIT_S
from dyadlink.monitor.status import NOT_CONNECTED, AssessedSession, Status
from dyadlink.notices import Code, Notice, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.supervisor import RESTARTED, SupervisedProcess
from dyadlink.runtime.threads import Worker, crash_notice, drain
from dyadlink.signals import SessionMarker
from dyadlink.site.control.server import ControlRequest
from dyadlink.sync.session_clock import SessionClock

POLL_S = 0.1
# An unchanged status is sent again this often, with its age, so that the page can show a hang.
RESEND_S = 0.5
# Messages that may wait for the process. Older ones are dropped.
BACKLOG = 2000
# How long the process gets to deliver the closing status, and the charts to the open pages.
FINISH_S = MAX_WAIT_S + 5.0
# The charts go on for this long without a page, so that a reload finds them complete.
UNWATCHED_S = 10.0


class _Acknowledgement(msgspec.Struct):
    """The body of a page's request to acknowledge alarms, which it names by their numbers."""

    alarms: list[int]


def _serve(daemon: Connection, notices: Notices, listen_socket: ListenSocket) -> None:
    from dyadlink.monitor.process import serve  # only the child imports the web server

    serve(daemon, notices, listen_socket)


class SiteMonitor:
    """Feeds the monitor's process, which is started when the first browser connects.

    The alarms and the session's history are kept here, so they need no such process and outlast a
    crash of it. With no `listen_socket` there never is one. Any thread may call the public methods.
    A thread of its own sends the status, and calls `execute` with the page's commands. The page's
    button that stops this site sets `stop`.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        listen_socket: ListenSocket | None,
        execute: Callable[[ControlRequest], str],
        stop: threading.Event,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._session = session
        self._site = site
        self._listen_socket = listen_socket
        self._execute = execute
        self._stop = stop
        self._clock = clock
        self._notices = notices
        self._process: SupervisedProcess | None = None
        self._thread_stack = contextlib.ExitStack()
        self._process_stack = contextlib.ExitStack()
        # A new process gets each message either in the history or after it, and never both.
        self._lock = threading.RLock()
        self._history = SessionHistory()
        self._retained: dict[str, object] = {}
        self._alarms = Alarms()
        self._new_problems: deque[tuple[str, Notice]] = deque(maxlen=BACKLOG)
        self._watched_s = -math.inf
        # With its local time. The two are replaced together, since another thread reads them.
        self._latest: tuple[Status | None, float] = (None, now())
        self._assessed: AssessedSession | None = None
        self._folder: Path | None = None
        self._sent_status: Status | None = None
        self._sent_s = now()

    def __enter__(self) -> Self:
        if self._listen_socket:
            worker = Worker("connection to the monitor", self._step, self._notices, restarts=True)
            self._thread_stack.enter_context(worker)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """Comes after the files are closed, so that the page's closing message is true of them."""
        self._thread_stack.close()
        with self._process_stack:
            if self._process is None:
                return
            reason = crash_notice(error, "site").message if isinstance(error, Exception) else None
            ending = {"error": reason, "is_complete": not (reason or self._notices.failed)}
            if self._assessed and not ending["is_complete"]:
                self._assessed = self._assessed.with_failure(self._site)
            closing = {"phase": "ended", "age_s": 0.0, "ending": ending}
            self.send(STATUS, self._status_json() | closing)
            if self._process.is_up:
                self._process.finish(FINISH_S)

    @property
    def is_watched(self) -> bool:
        """Whether a page is open, or was a moment ago."""
        return now() - self._watched_s < UNWATCHED_S

    def send(self, topic: str, payload: object) -> None:
        """Sends to every panel of the page. It never waits."""
        with self._lock:
            self._history.handle(topic, payload)
            if self._process:
                self._process.send((topic, payload))

    def send_retained(self, topic: str, payload: object) -> None:
        """As `send`; and a process that starts later gets the latest payload of the topic."""
        with self._lock:
            self._retained[topic] = payload
            self.send(topic, payload)

    def show_status(self, status: Status) -> None:
        self._latest = (status, now())

    def show_assessment(self, assessed: AssessedSession) -> None:
        self._assessed = assessed

    def show_folder(self, folder: Path) -> None:
        """Sets the folder that the site records in."""
        self._folder = folder.absolute()

    def show_notice(self, notice: Notice, site: str) -> None:
        """Adds a notice from `site` to the page's log and, if it is a problem, to its alarms."""
        span = self._clock.span
        elapsed_s = max(0.0, self._clock.to_session(now()) - span.start_s) if span else None
        entry = {
            "time_s": elapsed_s,
            "is_problem": notice.is_problem,
            **status_json.describe_notice(notice),
            "site": site,
            "unix_s": time.time(),
        }
        self.send("notice", entry)
        if notice.is_problem:
            self._new_problems.append((site, notice))

    def show_marker(self, marker: SessionMarker) -> None:
        span = self._clock.span
        if span is None:
            return
        entry = {
            "time_s": marker.time_s - span.start_s,
            "text": marker.text,
            "site": marker.site,
            "source": marker.source,
            "unix_s": time.time(),
        }
        self.send("marker", entry)

    def _step(self) -> None:
        if self._process is None:
            self._wait_for_browser()
            return
        messages = self._process.receive(POLL_S)
        for message in messages:
            if message is RESTARTED:
                self._send_history(self._process)
            elif message is Heartbeat.WATCHED:
                self._watched_s = now()
            elif now() < message.deadline_s:  # or the page has given up, and must not be surprised
                self.send(REPLY, self._answer(message))
        status, _ = self._latest
        if messages or status is not self._sent_status or now() - self._sent_s > RESEND_S:
            self._sent_status = status
            self._sent_s = now()
            self.send(STATUS, self._status_json())

    def _wait_for_browser(self) -> None:
        """Starts the process if a browser has connected. Its request waits in the socket."""
        assert self._listen_socket is not None
        self._update_alarms()
        readable, _, _ = select.select([self._listen_socket.listener], [], [], POLL_S)
        if not readable:
            return
        process = SupervisedProcess(
            "monitor",
            _serve,
            (self._listen_socket,),
            self._notices,
            Code.MONITOR_DOWN,
            BACKLOG,
            meanwhile="Recording and audio go on.",
            remedy="Follow the session in the terminal.",
            is_vital=False,
        )
        self._process_stack.enter_context(process)
        self._send_history(process)

    def _send_history(self, process: SupervisedProcess) -> None:
        """Brings a new process up to date. From then on it gets every message."""
        status = self._status_json()
        with self._lock:
            self._process = process
            process.send((HISTORY, (pickle.dumps(self._history), status)))
            for message in self._retained.items():
                process.send(message)

    def _update_alarms(self) -> None:
        status, _ = self._latest
        for site, notice in drain(self._new_problems):
            self._alarms.add_problem(site, notice, time.time())
        active = {
            site.name: site.health.alarms(site.name)
            for site in (status.sites if status else [])
            if site.phase != NOT_CONNECTED
        }
        active[self._site] = self._notices.active()
        self._alarms.set_active(active, time.time())

    def _status_json(self) -> dict[str, Any]:
        """Returns what `/api/status` shows."""
        self._update_alarms()
        status, status_s = self._latest
        alarms = self._alarms.by_urgency()
        age_s = now() - status_s
        fields = status_json.describe(self._session, self._site, status, age_s, alarms, time.time())
        return fields | status_json.describe_assessment(self._assessed, self._folder)

    def _answer(self, request: PageRequest) -> PageReply:
        try:
            return PageReply(request.number, self._handle(request), is_error=False)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            text = f"The monitor does not know that request ({error}). Reload the page."
        except DyadlinkError as error:
            text = str(error)
        except Exception as error:  # or one faulty control would end the status and the alarms
            text = crash_notice(error, "control").message
        return PageReply(request.number, text, is_error=True)

    def _handle(self, request: PageRequest) -> str:
        if request.verb == "acknowledge":
            numbers = msgspec.json.decode(request.body, type=_Acknowledgement).alarms
            for alarm in self._alarms.acknowledge(numbers):
                self._notices.info(
                    Code.ALARM_ACKNOWLEDGED,
                    f"Acknowledged: {alarm.notice.message}",
                    subject=alarm.notice.code.value,
                )
            return "Acknowledged."
        if request.verb == "stop":
            self._notices.info(
                Code.SESSION_STOP_REQUESTED, "The operator has stopped this site from its monitor."
            )
            self._stop.set()
            return f"Stopping {self._site}."
        return self._execute(msgspec.json.decode(request.body, type=ControlRequest))
