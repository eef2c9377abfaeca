"""Keeps a device connected, and dates what it delivers without stamps, in a thread of its own."""

import contextlib
import dataclasses
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Self

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, DeviceMarker, Reading
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.signals import Layout
from dyadlink.text import quote

# Samples go on this often. Each step costs as much as many thousands of values do.
STEP_S = 0.04
# A device that has no stamps and does not wait is dated no better than it is polled.
QUICK_STEP_S = 0.002
RETRY_S = 0.25
# Past this the device is left unread, so that its backlog is not in our memory.
MAX_WAITING_BYTES = 64_000_000
MAX_WAITING_READINGS = 10_000


class DeviceReader:
    """A device whose readings all have stamps, and whose `poll` can be called again after an error.

    `reopen` opens the driver anew, and gives up with an `InterruptedError` once its event is set.
    """

    def __init__(
        self,
        name: str,
        device: Device,
        reopen: Callable[[threading.Event], Device],
        notices: Notices,
    ) -> None:
        self.layout = device.layout
        self._name = f"Amplifier {quote(name)}"
        self._reopen = reopen
        self._device: Device | None = device
        self._waiting: deque[Reading | DyadlinkError] = deque()
        self._bytes_in = 0
        self._bytes_out = 0
        self._has_stamps = False
        self._has_come = threading.Event()
        self._stop = threading.Event()
        self._worker = Worker(f"driver of amplifier {quote(name)}", self._step, notices)

    def __enter__(self) -> Self:
        self._worker.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._worker.__exit__()
        self.close()

    def close(self) -> None:
        device = self._device
        self._device = None
        if device is not None:
            with contextlib.suppress(DyadlinkError, OSError):  # it may be broken already
                device.close()

    def poll(self) -> Reading | None:
        """Waits a moment, so that small packets go on together. Raises the device's errors."""
        if not self._waiting:
            self._has_come.wait(2 * STEP_S if self._has_stamps else STEP_S)
        self._has_come.clear()
        run: list[Reading] = []
        while self._waiting and (not run or _follows(run[0], self._waiting[0])):
            if isinstance(item := self._waiting.popleft(), DyadlinkError):
                raise item
            self._bytes_out += item.data.nbytes
            run.append(item)
        return _joined(run) if run else None

    def _step(self) -> None:
        is_full = self._bytes_in - self._bytes_out > MAX_WAITING_BYTES
        if is_full or len(self._waiting) > MAX_WAITING_READINGS:
            self._stop.wait(STEP_S)
        elif self._device is None:
            self._reconnect()
        else:
            self._read(self._device)

    def _read(self, device: Device) -> None:
        asked_s = now()
        try:
            reading = device.poll()
        except (DyadlinkError, OSError) as error:
            self.close()
            self._report(error)
            return
        now_s = now()
        if reading is not None:
            self._has_stamps = reading.times_s is not None
            reading = self._dated(reading, now_s)
            self._bytes_in += reading.data.nbytes
            self._waiting.append(reading)
            if self._has_stamps:
                self._has_come.set()
        # After a loss a driver may have more to give at once, because a reading has only one gap.
        if reading is None or not (reading.lost if self._has_stamps else reading.data.size):
            step_s = STEP_S if self._has_stamps else QUICK_STEP_S
            if (rest_s := asked_s + step_s - now()) > 0:
                time.sleep(rest_s)

    def _dated(self, reading: Reading, now_s: float) -> Reading:
        """A copy, because a driver may use its arrays again."""
        data = np.array(reading.data, self.layout.dtype)
        count = len(self.layout.channels)
        if data.ndim != 2 or len(data) != count:
            raise DyadlinkError(
                f"{self._name} has {count} channels, but its driver gave an array of "
                f"{data.shape}. Have it give (channels, samples)."
            )
        if reading.times_s is None:
            times_s = now_s + np.arange(1.0 - data.shape[1], 1.0) / self.layout.sfreq
            return Reading(data, times_s, 0.0, reading.lost, reading.markers, reading.problems)
        times_s = np.array(reading.times_s, float)
        if times_s.shape != data.shape[1:]:
            raise DyadlinkError(
                f"{self._name} gave {data.shape[1]} samples with stamps of {times_s.shape}. Have "
                "its driver give one stamp for each sample, or none."
            )
        return dataclasses.replace(reading, data=data, times_s=times_s)

    def _reconnect(self) -> None:
        if self._stop.wait(RETRY_S):
            return
        try:
            self._device = self._reopen(self._stop)
        except DyadlinkError as error:
            self._waiting.append(error)
            return
        except OSError:  # it is still away, which the operator knows
            return
        if change := _change(self.layout, self._device.layout):
            self.close()
            self._waiting.append(
                DyadlinkError(
                    f"{self._name} came back with other channels or another rate ({change}), and "
                    "is not recorded. Restore its settings, or start this site again."
                )
            )

    def _report(self, error: Exception) -> None:
        text = f"{self._name}: {error}"
        if isinstance(error, OSError):
            text = (
                f"{self._name} lost its connection ({error.strerror or error}). Check the "
                "amplifier and its program; it is taken up again as soon as it is back."
            )
        self._waiting.append(DyadlinkError(text))
        self._has_come.set()


def _follows(first: Reading, item: Reading | DyadlinkError) -> bool:
    return (
        isinstance(item, Reading)
        and not item.lost
        and (item.correction_s, item.problems) == (first.correction_s, first.problems)
    )


def _joined(run: list[Reading]) -> Reading:
    if len(run) == 1:
        return run[0]
    markers = []
    count = 0
    for reading in run:
        markers += [DeviceMarker(count + sample, text) for sample, text in reading.markers]
        count += reading.data.shape[1]
    return dataclasses.replace(
        run[0],
        data=np.concatenate([reading.data for reading in run], axis=1),
        times_s=np.concatenate([r.times_s for r in run if r.times_s is not None]),
        markers=markers,
    )


def _change(old: Layout, new: Layout) -> str | None:
    """What makes the samples mean something else. Positions and bad channels do not."""
    if new.sfreq != old.sfreq:
        return f"{new.sfreq:g} Hz instead of {old.sfreq:g} Hz"
    if len(new.channels) != len(old.channels):
        return f"{len(new.channels)} channels instead of {len(old.channels)}"
    for was, channel in zip(old.channels, new.channels, strict=True):
        if channel.name != was.name:
            return f"{quote(channel.name)} instead of {quote(was.name)}"
        if (channel.type, channel.unit) != (was.type, was.unit):
            return f"{quote(was.name)} as {channel.type} in {channel.unit}"
    return "wider numbers" if (old.dtype, new.dtype) == ("float32", "float64") else None
