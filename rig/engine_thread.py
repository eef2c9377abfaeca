"""An `EngineClient` with its real server in a thread, whose messages a test can lose."""

import contextlib
import multiprocessing
import threading
import uuid

import numpy as np

from dyadlink.notices import Notices
from dyadlink.runtime.supervisor import ALIVE, RESTARTED
from dyadlink.signals import GRID_SFREQ, GridBlock, SessionMarker
from dyadlink.site.engine.client import EngineClient
from dyadlink.site.engine.process import EngineServer
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.waiting import wait_for

START_S = 1000.0


class EngineThread:
    """Stands in for the engine's `SupervisedProcess`. While `is_losing`, it drops what is sent."""

    def __init__(self, notices):
        self.is_losing = False
        self._notices = notices
        self._is_restarting = False
        self._start()

    @property
    def is_up(self):
        return not self.is_down

    def send(self, message):
        if not (self.is_losing or self.is_down):
            self._connection.send(message)

    def receive(self):
        if self._is_restarting:
            self._is_restarting = False
            self._start()
            return [RESTARTED]
        messages = []
        with contextlib.suppress(EOFError):
            while not self.is_down and self._connection.poll():
                messages.append(self._connection.recv())
        return [message for message in messages if message is not ALIVE]

    def finish(self):
        self.send(None)
        messages = []

        def has_ended():
            messages.extend(self.receive())
            return not self._thread.is_alive()

        wait_for(has_ended, "the engine to end")
        return messages + self.receive()

    def crash(self):
        """Ends the engine. What it has sent and was not received is lost."""
        self.is_down = True
        self._connection.close()
        self._thread.join()

    def restart(self):
        """Starts a new engine at the next `receive`. Until then it is down, as the real one is."""
        self._is_restarting = True

    def _start(self):
        self.is_down = False
        self._connection, theirs = multiprocessing.Pipe()
        self._thread = threading.Thread(target=self._serve, args=(theirs,), daemon=True)
        self._thread.start()

    def _serve(self, connection):
        with connection, contextlib.suppress(EOFError, OSError):
            EngineServer(connection, connection.recv(), self._notices).run()


class LiveEngine(contextlib.ExitStack):
    """Site "a" of a live session, fed with noise. Times count from the session's start."""

    def __init__(self, session, layout, folder):
        super().__init__()
        site = uuid.uuid4().hex  # which keeps its LSL streams apart from other tests'
        session = session.model_copy(update={"sites": {site: session.sites["a"]}})
        self.notices = Notices()
        self.process = EngineThread(self.notices)
        self.callback(self.process.crash)
        span = RunInterval(START_S, START_S, np.inf)
        clock = SessionClock(is_reference=True)
        self.client = self.enter_context(
            EngineClient(
                session, site, layout, span, self.process, folder, clock, self.notices, "id"
            )
        )
        self._layout = layout
        self._window_s = session.analysis.window_s
        self._rng = np.random.default_rng(0)
        self._now_s = 0

    def mark(self, time_s, text):
        self.client.add_markers([SessionMarker(START_S + time_s, text, "a", "keys")])

    def run_until(self, until_s):
        """Feeds whole seconds. An engine that gets them answers each before the next is sent."""
        while self._now_s < until_s:
            index = round((START_S + self._now_s) * GRID_SFREQ)
            for signal, channels in self._layout.items():
                noise = self._rng.normal(size=(len(channels), GRID_SFREQ))
                self.client.add_blocks([GridBlock(signal, index, noise)])
            self._now_s += 1
            wait_for(self._step, f"the window that ends at {self._now_s} s")

    def finish(self):
        self.client.finish(START_S + self._now_s, {})

    def _step(self):
        """Returns whether there is nothing more to wait for."""
        now_s = START_S + self._now_s
        self.client.step(now_s, np.inf)
        if self.process.is_losing or self._now_s < self._window_s:
            return True
        latest = self.client.latest(now_s)
        return latest is not None and latest.age_s == 0
