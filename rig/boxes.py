"""A simulated trigger box that keeps what it gets, and can be unplugged."""

import contextlib
import time

from dyadlink.hardware.simulators.trigger_box import BoxSimulator
from dyadlink.notices import Notices
from dyadlink.runtime.threads import Worker
from rig.waiting import wait_for


class Box:
    def __init__(self, driver, port):
        self.driver = driver
        self.port = port
        self.bytes = b""
        self.levels = []
        self._stack = contextlib.ExitStack()
        self._notices = Notices()

    def __enter__(self):
        self._box = self._stack.enter_context(BoxSimulator(self.driver, self.port, time.monotonic))
        self._stack.enter_context(Worker("box", self._read, self._notices, urgent=True))
        return self

    def __exit__(self, *_):
        self._stack.close()
        assert not self._notices.failed, self._notices.active()

    plug = __enter__
    unplug = __exit__

    @property
    def words(self):
        return [level.word for level in self.levels]

    def wait_for_bytes(self, expected):
        wait_for(lambda: len(self.bytes) >= len(expected), lambda: f"more than {self.bytes}")
        assert self.bytes == expected

    def _read(self):
        self.levels += self._box.read(0.01)
        self.bytes += self._box.received
