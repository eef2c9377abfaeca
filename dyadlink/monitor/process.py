"""The monitor in a process of its own, so that no page can hold up audio or recording."""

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

ALIVE_EVERY_S = 1.0
# Long enough for an open page to fetch the last status.
LINGER_S = 0.3
# Past this many messages that the panels have yet to take, the daemon's own backlog fills.
MAX_UNTAKEN = 50


def serve(daemon: Connection, notices: Notices, listen_socket: ListenSocket) -> None:
    """Takes (topic, payload) until None. Sends each `PageRequest`.

    It begins with the topic `HISTORY`, which holds all that came before it.
    """
    if sys.platform == "win32":
        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(5)
    for topic, payload in iter(daemon.recv, None):
        if topic == HISTORY:
            past, status = payload
            return asyncio.run(
                _Monitor(daemon, notices, listen_socket, pickle.loads(past), status).run()
            )
    return None


class _Monitor:
    """The pipe has a thread each way: with its daemon stuck, this process has to say so."""

    def __init__(
        self,
        daemon: Connection,
        notices: Notices,
        listen_socket: ListenSocket,
        past: SessionHistory,
        status: dict[str, Any],
    ) -> None:
        self._daemon = daemon
        self._notices = notices
        self._listen_socket = listen_socket
        self._past = past
        self._outbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        board = StatusEndpoint(status, listen_socket.tokens, self._say_watched)
        controls = Controls(self._outbox.put)
        pages = ProtocolPages(self._outbox.put)
        self._panels: list[Panel] = [board, controls, LogEndpoint(past), Charts(past), pages]
        self._said_watched_s = -math.inf
        self._room = threading.Semaphore(MAX_UNTAKEN)
        self._ended = asyncio.Event()
        self._faults: set[type] = set()

    async def run(self) -> None:
        sender = threading.Thread(target=self._send_all, daemon=True)
        sender.start()
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._receive_all, args=(loop,), daemon=True).start()
        try:
            async with serving(self._listen_socket, self._panels, self._report):
                while not self._ended.is_set():
                    self._outbox.put(ALIVE)
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._ended.wait(), ALIVE_EVERY_S)
                await asyncio.sleep(LINGER_S)
        finally:
            self._outbox.put(None)
            sender.join(ALIVE_EVERY_S)

    def _say_watched(self) -> None:
        if time.monotonic() - self._said_watched_s > ALIVE_EVERY_S:
            self._said_watched_s = time.monotonic()
            self._outbox.put(Heartbeat.WATCHED)

    def _send_all(self) -> None:
        with contextlib.suppress(OSError):
            for message in iter(self._outbox.get, None):
                self._daemon.send(message)

    def _receive_all(self, loop: asyncio.AbstractEventLoop) -> None:
        try:
            with contextlib.suppress(EOFError, OSError):
                while (message := self._daemon.recv()) is not None:
                    self._room.acquire()
                    loop.call_soon_threadsafe(self._take, *message)
        finally:
            loop.call_soon_threadsafe(self._ended.set)

    def _take(self, topic: str, payload: Any) -> None:
        self._room.release()
        for take in (self._past.handle, *(panel.handle for panel in self._panels)):
            try:
                take(topic, payload)
            except Exception as error:
                self._report(error)

    def _report(self, error: Exception) -> None:
        if type(error) not in self._faults:
            self._faults.add(type(error))
            log = log_error(error, "A part of the monitor failed")
            text = (
                f"A part of the monitor failed on {describe_error(error)}, so its charts may be "
                "incomplete."
            )
            remedy = f"Recording and sound go on; {ask_for_report(log)}."
            self._notices.warning(Code.MONITOR_WARNING, text, remedy)
