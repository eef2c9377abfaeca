"""Decodes ActiView's TCP stream: 24-bit little-endian values as (samples, channels), no header."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.signals import MAX_CHANNELS

VALUE_BYTES = 3
VOLTS_PER_COUNT = 31.25e-9
# The bits of Status. Like MNE reading a BDF file, we keep the triggers and the epoch bit.
TRIGGER_BITS = 0x00FFFF
KEPT_BITS = 0x01FFFF
SPEED_AND_MODEL = 0xAE0000
CMS_IN_RANGE = 0x100000
BATTERY_LOW = 0x400000
CMS_PROBLEM = "CMS is out of range. Check the CMS and DRL electrodes, and for a broken lead."
BATTERY_PROBLEM = "Its battery is low. Change it at the next break."
# A problem stays active this long after its flag, so that a flickering flag is one problem.
PROBLEM_HOLD_S = 2.0

# The channel count is checked on this much data, before any sample is returned.
CHECKED_S = 0.125
MIN_CHECKED_SAMPLES = 32
MAX_CHECKED_VALUES = 1 << 14
# In counts. Electrodes differ by offsets of millivolts, and no signal moves this far every sample.
IMPLAUSIBLE_STEP = 500e-6 / VOLTS_PER_COUNT
# Trigger lines that change at more than this fraction of the samples are an electrode's noise.
MAX_TRIGGER_CHANGES = 0.75
# The declared count is wrong if its mean step is this many times the smallest of any count.
WRONG_COUNT_RATIO = 10
# Multiples of the true count are nearly as smooth, so the lowest within this ratio is suggested.
LIKELY_COUNT_RATIO = 1.5

Counts = NDArray[np.int32]


class ActiviewDecoder:
    """Turns ActiView's bytes, split anywhere, into readings in volts.

    With `has_status`, the last channel is Status. The mean of the `reference` rows is subtracted
    from the first `n_electrodes` rows.
    """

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
        # These bits of Status never change, which shows that it is still the last channel.
        self._speed_and_model = 0
        self._n_samples = 0
        # The sample until which each problem stays active.
        self._problems_until: dict[str, float] = {}

    def feed(self, data: bytes | memoryview) -> None:
        self._bytes += data

    def next_reading(self) -> Reading | None:
        """Returns all the complete samples that have been fed."""
        n_samples = len(self._bytes) // (VALUE_BYTES * self._n_channels)
        n_needed = 1 if self._is_checked else max(MIN_CHECKED_SAMPLES, CHECKED_S * self._sfreq)
        if n_samples < n_needed:
            return None
        counts = _unpack_int24(self._bytes, n_samples * self._n_channels).reshape(n_samples, -1)
        del self._bytes[: VALUE_BYTES * counts.size]
        if not self._is_checked:
            self._check_channel_count(counts)
        data = np.multiply(counts, VOLTS_PER_COUNT, dtype=np.float32)  # (samples, channels)
        if len(self._reference):
            # On the counts, because float32 is too coarse beside an electrode's offset.
            reference = counts[:, self._reference].mean(axis=1, keepdims=True)
            electrodes = slice(self._n_electrodes)
            data[:, electrodes] = (counts[:, electrodes] - reference) * VOLTS_PER_COUNT
        if not self._has_status:
            return Reading(data.T)
        status = counts[:, -1]
        data[:, -1] = status & KEPT_BITS
        return Reading(data.T, problems=self._active_problems(status))

    def _check_channel_count(self, counts: Counts) -> None:
        """Nothing in the stream says how many channels it has, but a wrong count shows.

        With the right count, consecutive samples of a channel are close together, and the last
        channel looks like Status.
        """
        declared = self._n_channels
        values = counts.ravel()[:MAX_CHECKED_VALUES]
        status = counts[:, -1]
        self._speed_and_model = int(status[0]) & SPEED_AND_MODEL
        lacks_status = self._has_status and not _looks_like_status(status)
        if lacks_status or _mean_step(values, declared) > IMPLAUSIBLE_STEP:
            likely = _likelier_channel_count(values, declared)
            if likely is not None:
                raise DyadlinkError(
                    f"ActiView seems to send {likely} channels, but cap, externals, others and "
                    f"status add up to {declared}. Make them match its TCP Server tab."
                )
        if lacks_status:
            raise DyadlinkError(
                f"The last of ActiView's {declared} channels is not Status. Make cap, externals, "
                "others and status match its TCP Server tab."
            )
        self._is_checked = True

    def _active_problems(self, status: Counts) -> tuple[str, ...]:
        words = set(status.tolist())
        if any(word & SPEED_AND_MODEL != self._speed_and_model for word in words):
            raise DyadlinkError(
                "ActiView's Status channel is no longer in its place. Leave its TCP settings and "
                "the speed mode as they were."
            )
        self._n_samples += len(status)
        held_until = self._n_samples + PROBLEM_HOLD_S * self._sfreq
        if not all(word & CMS_IN_RANGE for word in words):
            self._problems_until[CMS_PROBLEM] = held_until
        if any(word & BATTERY_LOW for word in words):
            self._problems_until[BATTERY_PROBLEM] = held_until
        return tuple(
            text for text, until in self._problems_until.items() if self._n_samples < until
        )


def _unpack_int24(packed: bytearray, n_values: int) -> Counts:
    """Reads each value as an int32 with the byte before it, which the signed shift then drops."""
    padded = b"\0" + memoryview(packed)[: VALUE_BYTES * n_values]
    overlapping = np.ndarray((n_values,), "<i4", padded, strides=(VALUE_BYTES,))
    return np.asarray(overlapping >> 8)


def _looks_like_status(words: Counts) -> bool:
    speed_and_model = words & SPEED_AND_MODEL
    if np.any(speed_and_model != speed_and_model[0]):
        return False
    n_changes = np.count_nonzero(np.diff(words & TRIGGER_BITS))
    return bool(n_changes <= MAX_TRIGGER_CHANGES * len(words))


def _likelier_channel_count(values: Counts, declared: int) -> int | None:
    """Returns the channel count with which the values are much smoother, if there is one."""
    # Each count is judged on at least four samples.
    highest = max(declared, min(MAX_CHANNELS, len(values) // 4))
    steps = np.array([_mean_step(values, n_channels) for n_channels in range(1, highest + 1)])
    if steps[declared - 1] <= WRONG_COUNT_RATIO * steps.min():
        return None
    return 1 + int(np.argmax(steps <= LIKELY_COUNT_RATIO * steps.min()))


def _mean_step(values: Counts, n_channels: int) -> float:
    """Returns the mean absolute change from sample to sample, if there are `n_channels`."""
    return float(np.abs(values[n_channels:] - values[:-n_channels]).mean())
