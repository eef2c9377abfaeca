"""Whether a device keeps to its declared rate, on time and with nothing lost."""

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
MIN_ARRIVALS = 4
FEW_BREAKS = 2


def true_rate(arrivals: list[tuple[int, float]]) -> float:
    """From (samples so far, time). Samples can be late but not early, so the earliest count."""
    hull: list[tuple[int, float]] = []
    for count, time_s in arrivals:
        while len(hull) > 1:
            (first, first_s), (last, last_s) = hull[-2:]
            if (last_s - first_s) * (count - first) < (time_s - first_s) * (last - first):
                break
            hull.pop()
        hull.append((count, time_s))
    middle = (arrivals[0][0] + arrivals[-1][0]) / 2
    (first, first_s), (last, last_s) = next(p for p in itertools.pairwise(hull) if p[1][0] > middle)
    return (last - first) / (last_s - first_s) if last_s != first_s else math.inf


class Delivery:
    """Takes a device's readings with their times of arrival."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._clock = SampleClock(sfreq)
        self._count = 0
        self._lost = 0
        self._arrivals: list[tuple[int, float]] = []
        self._stamps: list[tuple[int, float]] = []
        self._steps_s: list[float] = []
        self._ahead_s: float | None = None
        self._problems: dict[str, None] = {}

    @property
    def since_s(self) -> float | None:
        return self._arrivals[0][1] if self._arrivals else None

    def add(self, reading: Reading, now_s: float) -> None:
        self._problems |= dict.fromkeys(reading.problems)
        self._lost += reading.lost
        self._count += reading.lost + reading.data.shape[1]
        if not reading.data.size:
            return
        self._arrivals.append((self._count, now_s))
        if reading.times_s is not None and all(map(math.isfinite, reading.times_s)):
            stamp_s = float(reading.times_s[-1])
            self._stamps.append((self._count, stamp_s))
            ahead_s = stamp_s + reading.correction_s - now_s
            self._ahead_s = ahead_s if self._ahead_s is None else max(self._ahead_s, ahead_s)
            fitted = self._clock.push(Block(reading.data[:1], reading.times_s))
            self._steps_s += [piece.step_s for piece in fitted if piece.step_s]

    def has_stopped(self, now_s: float) -> bool:
        return bool(self._arrivals) and now_s - self._arrivals[-1][1] > STOPPED_S

    def keeps_its_rate(self) -> bool:
        return len(self._arrivals) >= MIN_ARRIVALS and self._is_right(self._arrivals)

    def findings(self, subject: str, n_channels: int, now_s: float) -> Iterator[CheckFinding]:
        faults = [*self._faults(now_s), *self._problems]
        yield from (CheckFinding("failed", subject, fault) for fault in faults)
        if not faults:
            yield CheckFinding(
                "ok",
                subject,
                f"Delivers {n_channels} channels at {true_rate(self._arrivals):.1f} Hz "
                f"({self._sfreq:g} declared).",
            )

    def _is_right(self, points: list[tuple[int, float]]) -> bool:
        return abs(true_rate(points) / self._sfreq - 1) <= MAX_RATE_ERROR

    def _faults(self, now_s: float) -> Iterator[str]:
        if not self._arrivals:
            yield "It opens, but sends no samples. Start the acquisition in its program."
            return
        if self.has_stopped(now_s) or len(self._arrivals) < MIN_ARRIVALS:
            yield (
                "It has stopped sending, or sends seconds apart. Check the amplifier, its battery "
                "and its program's block size."
            )
        elif 0 < len(self._steps_s) <= FEW_BREAKS:
            pass  # they would pass for a wrong rate
        elif not self._is_right(self._arrivals):
            yield (
                f"It declares {self._sfreq:g} Hz, but delivers {true_rate(self._arrivals):.1f} Hz. "
                "Make the rate in its program and any sfreq in the session file agree, and check "
                "its connection."
            )
        elif len(self._stamps) >= MIN_ARRIVALS and not self._is_right(self._stamps):
            yield "Its stamps do not keep to its rate. Have its program stamp with LSL's clock."
        if self._lost:
            yield f"It lost {self._lost} samples. Check its connection, and close other programs."
        elif self._steps_s:
            yield (
                f"It lost samples, or its clock jumped, by {max(self._steps_s, key=abs) * 1000:.0f}"
                " ms. Check its connection, and close other programs."
            )
        if self._ahead_s is not None and not -MAX_LATE_S < self._ahead_s < MAX_EARLY_S:
            yield (
                f"Its samples are stamped {self._ahead_s:+.1f} s from the present. Check its "
                "connection, and that its program stamps with LSL's clock."
            )
