"""Decodes ActiView's stream of bare 24-bit samples, wherever it is cut."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.signals import MAX_CHANNELS

VOLTS_PER_COUNT = 31.25e-9
# In the status word. The triggers and the epoch bit are what MNE keeps of it in a BDF file.
TRIGGERS = 0x00FFFF
KEPT = 0x01FFFF
SPEED_AND_MODEL = 0xAE0000
CMS_IN_RANGE = 0x100000
BATTERY_LOW = 0x400000
CMS_PROBLEM = "CMS is out of range. Check the CMS and DRL electrodes, and for a broken lead."
BATTERY_PROBLEM = "Its battery is low. Change it at the next break."
# A flag that flickers is one problem.
PROBLEM_S = 2.0

# The count of channels is checked on this much, before any sample is given out.
CHECKED_S = 0.125
MIN_CHECKED = 32
# Electrodes differ by offsets of millivolts, and no signal moves this far with every sample.
IMPLAUSIBLE_STEP = 500e-6 / VOLTS_PER_COUNT
MAX_CHECKED_VALUES = 1 << 14

Counts = NDArray[np.int32]


class ActiviewDecoder:
    """The mean of the `reference` rows is taken off the first `n_electrodes`."""

    def __init__(
        self,
        n_channels: int,
        sfreq: float,
        has_status: bool,
        n_electrodes: int = 0,
        reference: Sequence[int] = (),
    ) -> None:
        self._n_channels = n_channels
        self._sfreq = sfreq
        self._has_status = has_status
        self._n_electrodes = n_electrodes
        self._reference = np.array(reference, int)
        self._bytes = bytearray()
        self._is_checked = False
        self._model = 0
        self._count = 0
        self._problems_until: dict[str, float] = {}

    def feed(self, data: bytes | memoryview) -> None:
        self._bytes += data

    def take(self) -> Reading | None:
        """All the samples that have come whole."""
        count = len(self._bytes) // (3 * self._n_channels)
        if count < (1 if self._is_checked else max(MIN_CHECKED, CHECKED_S * self._sfreq)):
            return None
        counts = _counts(self._bytes, count * self._n_channels).reshape(count, -1)
        del self._bytes[: 3 * counts.size]
        if not self._is_checked:
            self._check(counts)
        data = np.multiply(counts, VOLTS_PER_COUNT, dtype=np.float32)
        if len(self._reference):
            common = counts[:, self._reference].mean(axis=1, keepdims=True)
            electrodes = slice(self._n_electrodes)
            data[:, electrodes] = (counts[:, electrodes] - common) * VOLTS_PER_COUNT
        if not self._has_status:
            return Reading(data.T)
        data[:, -1] = counts[:, -1] & KEPT
        return Reading(data.T, problems=self._problems(counts[:, -1]))

    def _check(self, counts: Counts) -> None:
        """Nothing in the stream says how many channels it has, but a wrong count shows."""
        values = counts.ravel()[:MAX_CHECKED_VALUES]
        declared = self._n_channels
        status = counts[:, -1]
        self._model = int(status[0]) & SPEED_AND_MODEL
        is_no_status = self._has_status and (
            np.any(status & SPEED_AND_MODEL != self._model)
            or np.count_nonzero(np.diff(status & TRIGGERS)) > 0.75 * len(status)
        )
        if is_no_status or _step(values, declared) > IMPLAUSIBLE_STEP:
            strides = range(1, max(declared, min(MAX_CHANNELS, len(values) // 4)) + 1)
            steps = np.array([_step(values, stride) for stride in strides])
            if steps[declared - 1] > 10 * steps.min():
                likely = strides[int(np.argmax(steps <= 1.5 * steps.min()))]
                raise DyadlinkError(
                    f"ActiView seems to send {likely} channels, but cap, externals, others and "
                    f"status add up to {declared}. Make them match its TCP Server tab."
                )
        if is_no_status:
            raise DyadlinkError(
                f"The last of ActiView's {declared} channels is not Status. Make cap, externals, "
                "others and status match its TCP Server tab."
            )
        self._is_checked = True

    def _problems(self, status: Counts) -> tuple[str, ...]:
        words = set(status.tolist())
        if any(word & SPEED_AND_MODEL != self._model for word in words):
            raise DyadlinkError(
                "ActiView's Status channel is no longer in its place. Leave its TCP settings and "
                "the speed mode as they were."
            )
        self._count += len(status)
        if not all(word & CMS_IN_RANGE for word in words):
            self._problems_until[CMS_PROBLEM] = self._count + PROBLEM_S * self._sfreq
        if any(word & BATTERY_LOW for word in words):
            self._problems_until[BATTERY_PROBLEM] = self._count + PROBLEM_S * self._sfreq
        return tuple(text for text, until in self._problems_until.items() if self._count < until)


def _counts(packed: bytearray, count: int) -> Counts:
    """Reads each value with the byte before it, which the shift then drops."""
    padded = b"\0" + memoryview(packed)[: 3 * count]
    return np.asarray(np.ndarray((count,), "<i4", padded, strides=(3,)) >> 8)


def _step(values: Counts, stride: int) -> float:
    return float(np.abs(values[stride:] - values[:-stride]).mean())
