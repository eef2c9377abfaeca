"""Checks that a device delivers at its nominal sampling rate, on time and with nothing lost."""

import itertools
import math
from collections.abc import Iterator

from dyadlink.check.findings import CheckFinding
from dyadlink.hardware.device import Reading
from dyadlink.signals import Block
from dyadlink.sync.device.online import SampleClock
from dyadlink.sync.device.plausibility import MAX_EARLY_S, MAX_LATE_S, MAX_RATE_ERROR

# A device that is silent for this long has stopped. It is above any stall of this computer.
STOPPED_S = 2.0
# Fewer chunks than this give no sampling rate.
MIN_ARRIVALS = 4
# So few steps in the timestamps are breaks. More of them are a wrong sampling rate.
FEW_BREAKS = 2


def effective_sfreq(arrivals: list[tuple[int, float]]) -> float:
    """The effective sampling rate, from points of (samples so far, time in seconds).

    Samples can be late but never early, so it is the slope of the points' lower convex hull
    (Andrew's monotone chain), at the middle of the samples.
    """
    hull: list[tuple[int, float]] = []
    for count, time_s in arrivals:
        while len(hull) > 1:
            (first, first_s), (last, last_s) = hull[-2:]
            is_convex = (last_s - first_s) * (count - first) < (time_s - first_s) * (last - first)
            if is_convex:
                break
            hull.pop()
        hull.append((count, time_s))
    middle = (arrivals[0][0] + arrivals[-1][0]) / 2
    edges = itertools.pairwise(hull)
    (first, first_s), (last, last_s) = next((a, b) for a, b in edges if b[0] > middle)
    return (last - first) / (last_s - first_s) if last_s != first_s else math.inf


class Delivery:
    """Collects a device's readings with their times of arrival, and finds the faults in them."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._clock = SampleClock(sfreq)
        self._count = 0
        self._lost = 0
        # Both have (samples so far, time) for each chunk: by our clock, and by the device's.
        self._arrivals: list[tuple[int, float]] = []
        self._timestamps: list[tuple[int, float]] = []
        self._steps_s: list[float] = []
        self._ahead_s: float | None = None  # the most that a timestamp was ahead of its arrival
        self._problems: dict[str, None] = {}  # the driver's, in order and each once

    @property
    def first_arrival_s(self) -> float | None:
        return self._arrivals[0][1] if self._arrivals else None

    def add(self, reading: Reading, now_s: float) -> None:
        """Takes a reading that arrived at `now_s`, in the local clock."""
        self._problems |= dict.fromkeys(reading.problems)
        self._lost += reading.lost
        self._count += reading.lost + reading.data.shape[1]
        if not reading.data.size:
            return
        self._arrivals.append((self._count, now_s))
        if reading.times_s is not None and all(map(math.isfinite, reading.times_s)):
            timestamp_s = float(reading.times_s[-1])
            self._timestamps.append((self._count, timestamp_s))
            ahead_s = timestamp_s + reading.correction_s - now_s
            self._ahead_s = ahead_s if self._ahead_s is None else max(self._ahead_s, ahead_s)
            fitted = self._clock.push(Block(reading.data[:1], reading.times_s))
            self._steps_s += [piece.step_s for piece in fitted if piece.step_s]

    def has_stopped(self, now_s: float) -> bool:
        return bool(self._arrivals) and now_s - self._arrivals[-1][1] > STOPPED_S

    def keeps_its_rate(self) -> bool:
        return len(self._arrivals) >= MIN_ARRIVALS and self._has_nominal_rate(self._arrivals)

    def findings(self, subject: str, n_channels: int, now_s: float) -> Iterator[CheckFinding]:
        """Yields a failure for each fault, or else one finding that all is well."""
        faults = [*self._faults(now_s), *self._problems]
        yield from (CheckFinding("failed", subject, fault) for fault in faults)
        if not faults:
            yield CheckFinding(
                "ok",
                subject,
                f"Delivers {n_channels} channels at {effective_sfreq(self._arrivals):.1f} Hz "
                f"({self._sfreq:g} declared).",
            )

    def _has_nominal_rate(self, points: list[tuple[int, float]]) -> bool:
        return abs(effective_sfreq(points) / self._sfreq - 1) <= MAX_RATE_ERROR

    def _faults(self, now_s: float) -> Iterator[str]:
        if not self._arrivals:
            yield "It opens, but sends no samples. Start the acquisition in its software."
            return
        if self.has_stopped(now_s) or len(self._arrivals) < MIN_ARRIVALS:
            yield (
                "It has stopped sending, or sends seconds apart. Check the amplifier, its battery "
                "and the block size of its acquisition software."
            )
        elif not 0 < len(self._steps_s) <= FEW_BREAKS:  # a break would pass for a wrong rate
            yield from self._rate_faults()
        yield from self._loss_faults()
        if self._ahead_s is not None and not -MAX_LATE_S < self._ahead_s < MAX_EARLY_S:
            yield (
                f"Its samples are timestamped {self._ahead_s:+.1f} s from the present. Check its "
                "connection, and that its acquisition software timestamps with LSL's clock."
            )

    def _rate_faults(self) -> Iterator[str]:
        if not self._has_nominal_rate(self._arrivals):
            yield (
                f"It declares {self._sfreq:g} Hz, but delivers "
                f"{effective_sfreq(self._arrivals):.1f} Hz. Make the sampling rate in its "
                "acquisition software and any sfreq in the session file agree, and check its "
                "connection."
            )
        elif len(self._timestamps) >= MIN_ARRIVALS and not self._has_nominal_rate(self._timestamps):
            yield (
                "Its timestamps do not keep to its sampling rate. Have its acquisition software "
                "timestamp with LSL's clock."
            )

    def _loss_faults(self) -> Iterator[str]:
        remedy = "Check its connection, and close other programs."
        if self._lost:
            yield f"It lost {self._lost} samples. {remedy}"
        elif self._steps_s:
            largest_ms = max(self._steps_s, key=abs) * 1000
            yield f"It lost samples, or its clock jumped, by {largest_ms:.0f} ms. {remedy}"
