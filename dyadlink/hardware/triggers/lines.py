"""The trigger lines from this computer to the amplifiers' trigger inputs."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from dyadlink.config.triggers import TriggerBox
from dyadlink.hardware.triggers.parallel import ParallelPort
from dyadlink.hardware.triggers.serial import SerialBox
from dyadlink.signals import Floats

# Half a minute of the quickest codes. A simulated amplifier reads them within seconds.
MAX_CHANGES = 5000


class TriggerLines(Protocol):
    """A device that sets trigger lines. One thread uses it.

    Each call returns within 2 s. A failure raises a `DyadlinkError`, after which `close` is called.
    """

    def open(self) -> None:
        """Sets every line low. After `close`, it opens the same device again and no other."""

    def write(self, word: int) -> None:
        """Sets each line to its bit of `word`."""

    def check(self) -> None:
        """Finds out, without changing a line, whether the device is still there."""

    def close(self) -> None: ...


def make_trigger_lines(box: TriggerBox, pulse_s: float) -> TriggerLines:
    """Returns the driver for a site's trigger box, not yet open."""
    if box.driver == "parallel":
        return ParallelPort(box.port)
    return SerialBox(box, pulse_s)


class SimulatedLines:
    """Trigger lines that remember their changes, for a simulated amplifier's thread to sample.

    With `pulse_s`, they go low by themselves that long after each write.
    """

    def __init__(self, now: Callable[[], float], pulse_s: float = np.inf) -> None:
        self._now = now
        self._pulse_s = pulse_s
        # A change must be in the list before anyone can ask about a later time.
        self._lock = threading.Lock()
        # The time and the new word of each.
        self._changes: deque[tuple[float, int]] = deque([(-np.inf, 0)], maxlen=MAX_CHANGES)

    def open(self) -> None:
        self.write(0)

    def write(self, word: int) -> None:
        with self._lock:
            self._changes.append((self._now(), word))

    def check(self) -> None:
        pass

    def close(self) -> None:
        self.write(0)

    def words_at(self, local_s: Floats) -> Floats:
        """Returns the word on the lines at each of some ascending times of the past."""
        recent = []
        with self._lock:
            for change in reversed(self._changes):
                recent.append(change)
                if not len(local_s) or change[0] <= local_s[0]:
                    break
        times_s, words = np.array(recent[::-1]).T
        last_change = np.maximum(0, np.searchsorted(times_s, local_s, "right") - 1)
        is_within_pulse = local_s - times_s[last_change] < self._pulse_s
        return np.where(is_within_pulse, words[last_change], 0.0)
