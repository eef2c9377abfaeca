"""The lines from this computer to the amplifiers' trigger inputs."""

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
REMEMBERED = 5000


class TriggerLines(Protocol):
    """Each call ends within 2 s. What fails raises a `DyadlinkError`; then `close` is called."""

    def open(self) -> None:
        """Sets every line low. After `close`, it opens the same device again and no other."""

    def write(self, word: int) -> None: ...

    def check(self) -> None:
        """Finds out, without changing a line, whether the device is still there."""

    def close(self) -> None: ...


def make_trigger_lines(box: TriggerBox, pulse_s: float) -> TriggerLines:
    """They are not yet open."""
    return ParallelPort(box.port) if box.driver == "parallel" else SerialBox(box, pulse_s)


class SimulatedLines:
    """Wires that remember when they changed, for a simulated amplifier to sample.

    With `pulse_s`, they go low by themselves that long after each write.
    """

    def __init__(self, now: Callable[[], float], pulse_s: float = np.inf) -> None:
        self._now = now
        self._pulse_s = pulse_s
        # A change must be in the list before anyone can ask about a later time.
        self._lock = threading.Lock()
        self._changes: deque[tuple[float, int]] = deque([(-np.inf, 0)], maxlen=REMEMBERED)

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
        """What they carried at these times of the past, which ascend."""
        recent = []
        with self._lock:
            for change in reversed(self._changes):
                recent.append(change)
                if not len(local_s) or change[0] <= local_s[0]:
                    break
        times_s, words = np.array(recent[::-1]).T
        at = np.maximum(0, np.searchsorted(times_s, local_s, "right") - 1)
        return np.where(local_s - times_s[at] < self._pulse_s, words[at], 0.0)
