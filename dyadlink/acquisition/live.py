"""Turns a live amplifier into well-stamped blocks, on LSL and for the rest of the site."""

import itertools
import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dyadlink.acquisition.device_markers import DeviceMarkers
from dyadlink.acquisition.health import AmplifierHealth
from dyadlink.acquisition.outlets import AmplifierOutlet
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, Reading
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.signals import Block, pop_samples
from dyadlink.sync.device.online import SampleClock, TimedBlock
from dyadlink.sync.device.plausibility import MAX_CORRECTION_STEP_S, MAX_EARLY_S
from dyadlink.sync.session_clock import SessionClock

# LSL's correction for another computer's clock moves in steps, of milliseconds on Wi-Fi, which
# would look like gaps. It is followed this fast; a step too large for that is another clock.
CORRECTION_SLEW = 500e-6


@dataclass(frozen=True)
class RawChunk:
    """Samples as the source stamped them. Adding `correction_s` gives this computer's clock.

    `lost` samples are missing just before them, and all that were lost so far took `closed_s`.
    """

    block: Block
    correction_s: float
    arrival_s: float
    lost: int = 0
    closed_s: float = 0.0

    def __len__(self) -> int:
        return len(self.block)

    def __getitem__(self, samples: slice) -> "RawChunk":
        lost = 0 if samples.start else self.lost
        return RawChunk(self.block[samples], self.correction_s, self.arrival_s, lost, self.closed_s)


class SampleSinks(Protocol):
    """Where an amplifier's data go. Each gets every sample of the session exactly once."""

    def record(self, block: Block) -> None:
        """Stamped in this computer's clock."""

    def record_stamps(self, first: int, arrival: RawChunk) -> None:
        """The source's own stamps for the recorded samples that begin at number `first`."""

    def record_break(self, sample: int, step_s: float, is_gap: bool, lost: int) -> None:
        """Samples were lost, or the source's clock jumped, just before this recorded one.

        `lost` is how many the driver counted, if it did.
        """

    def mark(self, time_s: float, text: str) -> None:
        """One of the source's own markers, in session time."""

    def analyse(self, block: Block | None) -> None:
        """Stamped in session time. None says that nothing more will come."""


class LiveSource:
    """A device. It is on LSL from the moment it opens, and recorded while the session runs."""

    def __init__(
        self,
        name: str,
        device: Device,
        outlet: AmplifierOutlet,
        sinks: SampleSinks,
        clock: SessionClock,
        notices: Notices,
        delay_s: float = 0.0,
    ) -> None:
        self._device = device
        self._outlet = outlet
        self._delay_s = delay_s
        self._sinks = sinks
        self._clock = clock
        self._health = AmplifierHealth(name, device.layout.sfreq, notices, now())
        self._sample_clock = SampleClock(device.layout.sfreq)
        self._unfitted: deque[RawChunk] = deque()
        self._markers = DeviceMarkers(device.layout.sfreq)
        self._recorded = 0
        self._taken = 0
        self._dated = 0  # counts of samples, the lost ones among them
        self._lost = 0
        self._closed_s = 0.0
        self._reached_s = -math.inf  # the latest time that a sample can really have had
        self._correction_s: float | None = None
        self.ready = False
        self.finished = False

    @property
    def sfreq(self) -> float:
        return self._sample_clock.sfreq

    def step(self) -> None:
        try:
            reading = self._device.poll()
        except DyadlinkError as error:
            self._health.is_away(str(error))
            self.flush()
            reading = None
            self.ready = False
        now_s = now()
        if reading is not None:
            self._take(reading, now_s)
        is_silent = reading is None or not reading.data.size
        if is_silent and self._health.is_stalled(now_s, self._recorded_for_s(now_s)):
            self.flush()
            self.ready = False

    def flush(self) -> None:
        """Passes on the samples that are held back for their doubtful stamps."""
        for fitted in self._sample_clock.flush():
            self._open_gaps(fitted)

    def _take(self, reading: Reading, now_s: float) -> None:
        self._lost += max(0, int(reading.lost))
        for sample, text in reading.markers:
            if not abs(sample) <= reading.data.shape[1] + self._markers.reach:
                self._health.has_stray_markers()
                sample = 0
            self._markers.add(self._taken + self._lost + sample, text)
        self._health.has_problems(reading.problems)
        if not reading.data.size:
            self._pass_on_markers()
            return
        block = self._stamped(reading, now_s)
        correction_s = reading.correction_s
        lost = self._lost
        self._lost = 0
        self._taken += lost + len(block)
        # The sample clock never sees a gap whose length is known, so it has nothing to find out.
        self._closed_s += lost / self.sfreq
        self._health.heard(lost + len(block), float(block.times_s[-1]), correction_s, now_s)
        self._unfitted.append(RawChunk(block, correction_s, now_s, lost, self._closed_s))
        for fitted in self._sample_clock.push(Block(block.data, block.times_s - self._closed_s)):
            self._open_gaps(fitted)
        self.ready &= self._health.is_on_time

    def _recorded_for_s(self, now_s: float) -> float:
        span = self._clock.span
        if span is None or (session_s := self._clock.to_session(now_s)) > span.stop_s:
            return 0.0
        return session_s - span.joined_s

    def _stamped(self, reading: Reading, now_s: float) -> Block:
        data = reading.data
        times_s = reading.times_s
        assert times_s is not None, "the intake dates every reading"
        if (is_number := np.isfinite(times_s)).all():
            return Block(data, times_s)
        self._health.has_no_stamps()
        arrived_s = now_s - reading.correction_s - np.arange(len(times_s))[::-1] / self.sfreq
        return Block(data, np.where(is_number, times_s, arrived_s))

    def _in_our_clock(self, fitted: TimedBlock, correction_s: float) -> TimedBlock:
        block = fitted.block
        step_s = fitted.step_s
        last_s = correction_s if self._correction_s is None else self._correction_s
        if abs(correction_s - last_s) > MAX_CORRECTION_STEP_S:
            step_s = step_s + correction_s - last_s
            last_s = correction_s
        most_s = CORRECTION_SLEW * np.arange(1, len(block) + 1) / self._device.layout.sfreq
        eased_s = last_s + np.clip(correction_s - last_s, -most_s, most_s)
        self._correction_s = float(eased_s[-1])
        return TimedBlock(Block(block.data, block.times_s + eased_s - self._delay_s), step_s)

    def _open_gaps(self, fitted: TimedBlock) -> None:
        """Puts back the time of the samples that the driver counted as lost."""
        raw = pop_samples(self._unfitted, len(fitted.block))
        block = fitted.block
        step_s = fitted.step_s
        cuts = [at for at, arrival in enumerate(raw) if arrival.lost or not at]
        for start, stop in itertools.pairwise([*cuts, len(raw)]):
            run = raw[start:stop]
            count = sum(map(len, run))
            part = Block(block.data[:, :count], block.times_s[:count] + run[0].closed_s)
            self._deliver(TimedBlock(part, step_s + run[0].lost / self.sfreq), run)
            block = block[count:]
            step_s = 0.0

    def _pass_on_markers(self) -> None:
        span = self._clock.span
        for local_s, text in self._markers.take():
            if span and span.joined_s <= (time_s := self._clock.to_session(local_s)) < span.stop_s:
                self._sinks.mark(time_s, text)

    def _deliver(self, fitted: TimedBlock, raw: list[RawChunk]) -> None:
        fitted = self._in_our_clock(fitted, raw[-1].correction_s)
        local = fitted.block
        self._outlet.push(local)
        self._markers.follow(self._dated + raw[0].lost, local.times_s)
        self._dated += raw[0].lost + len(local)
        self._pass_on_markers()
        self.ready = True
        span = self._clock.span
        if span is None or self.finished:
            return
        ahead_s = float(local.times_s[-1]) + self._delay_s - raw[-1].arrival_s
        session = Block(local.data, self._clock.to_session(local.times_s))
        first, stop = session.within(span.joined_s, span.stop_s)
        if ahead_s >= MAX_EARLY_S:  # such stamps cannot be right, so we go by when they came
            first, stop = session.within(span.joined_s + ahead_s, span.stop_s + ahead_s)
        elif stop > first:
            self._sinks.analyse(session[first:stop])
        # Once recording has begun, no sample is dropped for a stamp that is too old.
        first = 0 if self._recorded else first
        if stop > first:
            if (fitted.step_s or raw[0].lost) and not first:
                # Samples were lost only if that much time has really passed without them.
                passed_s = float(local.times_s[0]) - max(0.0, ahead_s) - self._reached_s
                is_gap = bool(raw[0].lost) or 0 < fitted.step_s < passed_s + MAX_EARLY_S
                at_s = self._clock.to_session(raw[0].arrival_s) - span.start_s
                self._health.broke(fitted.step_s, is_gap, raw[0].lost, at_s)
                self._sinks.record_break(self._recorded, fitted.step_s, is_gap, raw[0].lost)
            self._sinks.record(local[first:stop])
            self._record_stamps(raw, first, stop)
        self._reached_s = max(self._reached_s, float(local.times_s[-1]) - max(0.0, ahead_s))
        if stop < len(local):
            self._sinks.analyse(None)
            self.finished = True

    def _record_stamps(self, arrivals: list[RawChunk], first: int, stop: int) -> None:
        for arrival in arrivals:
            if part := arrival[max(0, first) : max(0, stop)]:
                self._sinks.record_stamps(self._recorded, part)
                self._recorded += len(part)
            first = first - len(arrival)
            stop = stop - len(arrival)
