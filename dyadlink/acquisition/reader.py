"""Polls a device's driver in a thread of its own, and reconnects it after an error."""

import contextlib
import dataclasses
import math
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

# Samples are passed on this often. Each step costs as much as many thousands of values do.
STEP_S = 0.04
# A device without timestamps, whose driver does not block, is timed no better than it is polled.
QUICK_STEP_S = 0.002
RETRY_S = 0.25
# Past this the device is left unread, so that its backlog is not in our memory.
MAX_QUEUED_BYTES = 64_000_000
MAX_QUEUED_READINGS = 10_000


class DeviceReader:
    """Wraps a device, so that all its readings have timestamps and `poll` survives its errors.

    While this context is open, the driver's thread alone touches the driver. It copies each reading
    into a queue, which the amplifier's thread empties with `poll`. So a slow consumer does not
    delay the timestamps of a device that is timestamped on arrival.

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
        self._label = f"Amplifier {quote(name)}"
        self._reopen = reopen
        self._device: Device | None = device  # None while it is disconnected
        self._queue: deque[Reading | DyadlinkError] = deque()
        # Each thread writes one of these two, so the queue's size needs no lock.
        self._bytes_in = 0
        self._bytes_out = 0
        self._device_has_timestamps = False
        self._reopened_s = -math.inf  # when the last attempt ended
        self._wakeup = threading.Event()
        self._stop = threading.Event()
        thread_name = f"driver of amplifier {quote(name)}"
        self._worker = Worker(thread_name, self._step, notices, restarts=True)
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._stack.callback(self.close)
        self._stack.enter_context(self._worker)
        self._stack.callback(self._stop.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def close(self) -> None:
        device = self._device
        self._device = None
        if device is not None:
            with contextlib.suppress(DyadlinkError, OSError):  # it may be broken already
                device.close()

    def poll(self) -> Reading | None:
        """Returns the queued readings as one, up to the next gap. Raises the device's errors.

        If there are none it waits a moment, so that small packets are passed on together.
        """
        if not self._queue:
            self._wakeup.wait(2 * STEP_S if self._device_has_timestamps else STEP_S)
        self._wakeup.clear()
        readings: list[Reading] = []
        while self._queue:
            if readings and not _can_join(readings[0], self._queue[0]):
                break
            item = self._queue.popleft()
            if isinstance(item, DyadlinkError):
                raise item
            self._bytes_out += item.data.nbytes
            readings.append(item)
        return _join(readings) if readings else None

    def _step(self) -> None:
        is_full = self._bytes_in - self._bytes_out > MAX_QUEUED_BYTES
        if is_full or len(self._queue) > MAX_QUEUED_READINGS:
            self._stop.wait(STEP_S)
        elif self._device is None:
            self._reconnect()
        else:
            try:
                self._read(self._device)
            except BaseException:
                self.close()  # its state is unknown, so it is opened anew, as after a disconnection
                raise

    def _read(self, device: Device) -> None:
        polled_s = now()
        try:
            reading = device.poll()
        except (DyadlinkError, OSError) as error:
            self.close()
            self._report(error)
            return
        arrival_s = now()
        if reading is not None:
            self._enqueue(reading, arrival_s)
            if self._may_have_more(reading):
                return
        step_s = STEP_S if self._device_has_timestamps else QUICK_STEP_S
        rest_s = polled_s + step_s - now()
        if rest_s > 0:
            time.sleep(rest_s)

    def _enqueue(self, reading: Reading, arrival_s: float) -> None:
        self._device_has_timestamps = reading.times_s is not None
        copy = self._timestamped_copy(reading, arrival_s)
        self._bytes_in += copy.data.nbytes
        self._queue.append(copy)
        if self._device_has_timestamps:
            self._wakeup.set()

    def _may_have_more(self, reading: Reading) -> bool:
        """Returns whether to poll again at once."""
        if self._device_has_timestamps:
            return bool(reading.lost)  # a reading has only one gap, so more may be waiting
        return bool(np.size(reading.data))

    def _timestamped_copy(self, reading: Reading, arrival_s: float) -> Reading:
        """Checks a reading's shapes, and copies it, because a driver may use its arrays again."""
        data = np.array(reading.data, self.layout.dtype)
        n_channels = len(self.layout.channels)
        if data.ndim != 2 or len(data) != n_channels:
            raise DyadlinkError(
                f"{self._label} has {n_channels} channels, but its driver returned an array of "
                f"{data.shape}. Have it return (channels, samples)."
            )
        n_samples = data.shape[1]
        if reading.times_s is None:
            # The last sample gets the time of arrival, and the others are counted back from it.
            last_s = arrival_s if reading.arrival_s is None else reading.arrival_s
            times_s = last_s + np.arange(1.0 - n_samples, 1.0) / self.layout.sfreq
            return Reading(data, times_s, 0.0, reading.lost, reading.markers, reading.problems)
        times_s = np.array(reading.times_s, float)
        if times_s.shape != (n_samples,):
            raise DyadlinkError(
                f"{self._label} returned {n_samples} samples with timestamps of {times_s.shape}. "
                "Have its driver return one timestamp for each sample, or none."
            )
        return dataclasses.replace(reading, data=data, times_s=times_s)

    def _reconnect(self) -> None:
        if self._stop.wait(max(0.0, self._reopened_s + RETRY_S - now())):
            return
        try:
            self._device = self._reopen(self._stop)
        except DyadlinkError as error:
            self._queue.append(error)
            return
        except OSError:  # it is still disconnected, which the operator knows
            return
        finally:
            self._reopened_s = now()
        if change := _describe_change(self.layout, self._device.layout):
            self.close()
            self._queue.append(
                DyadlinkError(
                    f"{self._label} came back with other channels or another rate ({change}), and "
                    "is not recorded. Restore its settings, or start this site again."
                )
            )

    def _report(self, error: Exception) -> None:
        if isinstance(error, OSError):
            text = (
                f"{self._label} lost its connection ({error.strerror or error}). Check the "
                "amplifier and the acquisition software; it is reconnected as soon as it is back."
            )
        else:
            text = f"{self._label}: {error}"
        self._queue.append(DyadlinkError(text))
        self._wakeup.set()


def _can_join(first: Reading, item: Reading | DyadlinkError) -> bool:
    return (
        isinstance(item, Reading)
        and not item.lost
        and (item.correction_s, item.problems) == (first.correction_s, first.problems)
    )


def _join(readings: list[Reading]) -> Reading:
    if len(readings) == 1:
        return readings[0]
    markers = []
    n_samples = 0
    for reading in readings:
        markers += [DeviceMarker(n_samples + sample, text) for sample, text in reading.markers]
        n_samples += reading.data.shape[1]
    return dataclasses.replace(
        readings[0],
        data=np.concatenate([reading.data for reading in readings], axis=1),
        times_s=np.concatenate([r.times_s for r in readings if r.times_s is not None]),
        markers=markers,
    )


def _describe_change(old: Layout, new: Layout) -> str | None:
    """Returns what makes the samples mean something else. Positions and bad channels do not."""
    if new.sfreq != old.sfreq:
        return f"{new.sfreq:g} Hz instead of {old.sfreq:g} Hz"
    if len(new.channels) != len(old.channels):
        return f"{len(new.channels)} channels instead of {len(old.channels)}"
    for before, after in zip(old.channels, new.channels, strict=True):
        if after.name != before.name:
            return f"{quote(after.name)} instead of {quote(before.name)}"
        if (after.type, after.unit) != (before.type, before.unit):
            return f"{quote(before.name)} as {after.type} in {after.unit}"
    if (old.dtype, new.dtype) == ("float32", "float64"):
        return "float64 instead of float32"
    return None
