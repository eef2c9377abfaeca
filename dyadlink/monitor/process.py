"""The monitor's process. It is apart from the daemon, so no page can delay audio or recording."""

import asyncio
import contextlib
import math
import os
import pickle
import queue
import sys
import threading
import time
from multiprocessing.connection import Connection
from typing import Any

import psutil

from dyadlink.monitor.charts.panel import Charts
from dyadlink.monitor.charts.session_history import HISTORY, SessionHistory
from dyadlink.monitor.controls import Controls
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.log import LogEndpoint
from dyadlink.monitor.messages import Heartbeat
from dyadlink.monitor.panel import Panel
from dyadlink.monitor.protocol import ProtocolPages
from dyadlink.monitor.server import serving
from dyadlink.monitor.status_endpoint import StatusEndpoint
from dyadlink.notices import Code, Notices
from dyadlink.runtime.log import log_error
from dyadlink.runtime.supervisor import ALIVE
from dyadlink.runtime.threads import ask_for_report, describe_error

HEARTBEAT_EVERY_S = 1.0
# The server stays up for this long after the last page has left, for the requests under way.
LINGER_S = 0.3
# With this many messages waiting for the event loop, no more are read. They then wait in the
# daemon's backlog, which drops the oldest.
MAX_UNHANDLED = 50
# The other processes of the site come first.
NICENESS = 5


def serve(daemon: Connection, notices: Notices, listen_socket: ListenSocket) -> None:
    """The process's main function. It receives (topic, payload) from `daemon`, until None.

    It begins with the topic `HISTORY`, whose payload includes every message that came before.
    """
    _lower_priority()
    for topic, payload in iter(daemon.recv, None):
        if topic == HISTORY:
            pickled_history, status = payload
            history = pickle.loads(pickled_history)
            asyncio.run(_Monitor(daemon, notices, listen_socket, history, status).run())
            return


def _lower_priority() -> None:
    if sys.platform == "win32":
        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(NICENESS)


class _Monitor:
    """Connects the panels to the daemon's pipe and to the HTTP server.

    The panels run on the event loop. One thread reads the pipe and another writes it, so that the
    server can still tell the page when the daemon has hung.
    """

    def __init__(
        self,
        daemon: Connection,
        notices: Notices,
        listen_socket: ListenSocket,
        history: SessionHistory,
        status: dict[str, Any],
    ) -> None:
        self._daemon = daemon
        self._notices = notices
        self._listen_socket = listen_socket
        self._history = history
        self._outbox: queue.SimpleQueue[object] = queue.SimpleQueue()  # None ends its thread
        self._status = StatusEndpoint(status, listen_socket.tokens, self._report_watched)
        self._panels: list[Panel] = [
            self._status,
            Controls(self._outbox.put),
            LogEndpoint(history),
            Charts(history),
            ProtocolPages(notices),
        ]
        self._reported_watched_s = -math.inf
        self._free_slots = threading.Semaphore(MAX_UNHANDLED)
        self._ended = asyncio.Event()
        self._reported_errors: set[type] = set()

    async def run(self) -> None:
        """Serves until the daemon ends or closes the pipe."""
        loop = asyncio.get_running_loop()
        sender = threading.Thread(target=self._send_all, daemon=True)
        receiver = threading.Thread(target=self._receive_all, args=(loop,), daemon=True)
        sender.start()
        receiver.start()
        try:
            async with serving(self._listen_socket, self._panels, self._report_error):
                while not self._ended.is_set():
                    self._outbox.put(ALIVE)
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._ended.wait(), HEARTBEAT_EVERY_S)
                if self._status.has_ended:  # and has not crashed
                    await self._status.pages.wait_until_all_have_left()
                await asyncio.sleep(LINGER_S)
        finally:
            self._outbox.put(None)
            sender.join(HEARTBEAT_EVERY_S)

    def _report_watched(self) -> None:
        if time.monotonic() - self._reported_watched_s > HEARTBEAT_EVERY_S:
            self._reported_watched_s = time.monotonic()
            self._outbox.put(Heartbeat.WATCHED)

    def _send_all(self) -> None:
        """The sending thread."""
        with contextlib.suppress(OSError):
            for message in iter(self._outbox.get, None):
                self._daemon.send(message)

    def _receive_all(self, loop: asyncio.AbstractEventLoop) -> None:
        """The receiving thread."""
        try:
            with contextlib.suppress(EOFError, OSError):
                for topic, payload in iter(self._daemon.recv, None):
                    self._free_slots.acquire()
                    loop.call_soon_threadsafe(self._dispatch, topic, payload)
        finally:
            loop.call_soon_threadsafe(self._ended.set)

    def _dispatch(self, topic: str, payload: Any) -> None:
        """Hands a message to the history and to every panel, even if one of them fails."""
        self._free_slots.release()
        receivers: list[SessionHistory | Panel] = [self._history, *self._panels]
        for receiver in receivers:
            try:
                receiver.handle(topic, payload)
            except Exception as error:
                self._report_error(error)

    def _report_error(self, error: Exception) -> None:
        """Logs the first error of each type, and warns the operator."""
        if type(error) in self._reported_errors:
            return
        self._reported_errors.add(type(error))
        log = log_error(error, "A part of the monitor failed")
        text = (
            f"A part of the monitor failed on {describe_error(error)}, so its charts may be "
            "incomplete."
        )
        remedy = f"Recording and audio go on; {ask_for_report(log)}."
        self._notices.warning(Code.MONITOR_WARNING, text, remedy)
