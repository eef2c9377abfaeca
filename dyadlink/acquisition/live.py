"""Timestamps a live amplifier's samples, and passes them to LSL, the recording and the analysis.

The way of a sample, all in the amplifier's thread:

1. `LiveSource.step` polls the `DeviceReader` (`reader.py`) for a chunk.
2. `SampleClock` (`sync/device/online.py`) replaces its noisy timestamps by fitted ones.
3. `LiveSource._deliver` converts those to this computer's clock, and publishes the block on LSL.
4. `SessionGate` (`session_gate.py`) selects the samples that belong to the session.
5. `classify_step` (`gaps.py`) tells whether a gap or a clock jump lies before them.
6. The `SampleSinks` (`sinks.py`) get them, to record and to analyse.
"""

import math
from dataclasses import replace

import numpy as np

from dyadlink.acquisition.device_markers import DeviceMarkers
from dyadlink.acquisition.gaps import classify_step, is_missing, signal_rows
from dyadlink.acquisition.health import AmplifierHealth
from dyadlink.acquisition.outlets import AmplifierOutlet
from dyadlink.acquisition.session_gate import SessionGate
from dyadlink.acquisition.sinks import SampleSinks
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, Reading
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.signals import Block
from dyadlink.sync.device.chunks import RawChunk, TimedBlock
from dyadlink.sync.device.online import SampleClock
from dyadlink.sync.device.plausibility import MAX_CORRECTION_STEP_S
from dyadlink.sync.session_clock import RunInterval, SessionClock

# LSL's correction for another computer's clock moves in steps, of milliseconds on Wi-Fi, which
# would look like gaps. They are slewed at this rate.
CORRECTION_SLEW = 500e-6


class LiveSource:
    """A live amplifier. It is on LSL from the moment it opens, and recorded while the session runs.

    The amplifier's thread calls `step` in a loop. Any thread may read `ready`, `finished` and
    `sfreq`. `delay_s` is the amplifier's known delay, which is subtracted from its timestamps.
    """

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
        self._signal_rows = signal_rows(device.layout.channels)
        self._sample_clock = SampleClock(device.layout.sfreq)
        self._markers = DeviceMarkers(device.layout.sfreq)
        self._gate = SessionGate()
        self._n_recorded = 0
        # Samples that were counted as lost since the last chunk. A reading may have no samples.
        self._n_lost = 0
        # Samples, the lost ones too, that the device has given and that have not been passed on;
        # and how many of those an error has dropped.
        self._n_pending = 0
        self._n_dropped = 0
        # LSL's correction, as far as it has been slewed in.
        self._correction_s: float | None = None
        # The latest local time at which a delivered sample can really have been taken.
        self._last_end_s = -math.inf
        self.ready = False  # samples are arriving, and on time
        self.finished = False  # the sinks have had the session's last sample

    @property
    def sfreq(self) -> float:
        """The effective sampling rate."""
        return self._sample_clock.sfreq

    def step(self) -> None:
        """Polls the device once, and delivers the samples whose times are decided.

        After an unexpected error it may be called again. What was under way is then a counted gap.
        """
        try:
            self._poll()
        except BaseException:
            self._drop_pending()
            raise

    def flush(self) -> None:
        """Delivers the samples that the sample clock is holding back."""
        for timed in self._sample_clock.flush():
            self._deliver(timed)

    def _poll(self) -> None:
        try:
            reading = self._device.poll()
        except DyadlinkError as error:
            self._health.report_disconnected(str(error))
            self._pause()
            reading = None
        if reading is not None:
            self._count_reading(reading)
        now_s = now()
        self._health.note_step(now_s)
        if reading is not None:
            self._handle_reading(reading, now_s)
        is_silent = reading is None or not reading.data.size
        if is_silent and self._health.check_stalled(now_s, self._recorded_for_s(now_s)):
            self._pause()

    def _drop_pending(self) -> None:
        """Begins a new fit, since the old one may be in any state."""
        if not self._n_pending:
            return
        self._n_dropped = self._n_pending
        self._n_lost = 0
        self._markers.skip_untimed()
        self._sample_clock = SampleClock(self._device.layout.sfreq)

    def _pause(self) -> None:
        self.flush()
        self.ready = False

    def _recorded_for_s(self, now_s: float) -> float:
        """Returns how long the recording has been running, or 0 if it is not running."""
        span = self._clock.span
        if span is None:
            return 0.0
        session_s = self._clock.to_session(now_s)
        return 0.0 if session_s > span.stop_s else session_s - span.joined_s

    def _count_reading(self, reading: Reading) -> None:
        lost = max(0, int(reading.lost))
        self._n_lost += lost
        self._n_pending += lost + reading.data.shape[1]
        n_stray = self._markers.add_reading(reading.markers, lost, reading.data.shape[1])
        if n_stray:
            self._health.report_stray_markers()

    def _handle_reading(self, reading: Reading, now_s: float) -> None:
        self._health.update_problems(reading.problems)
        if not reading.data.size:
            self._forward_markers()
            return

        block = self._with_finite_timestamps(reading, now_s)
        lost = self._n_lost
        self._n_lost = 0
        last_s = float(block.times_s[-1])
        self._health.check_chunk(lost + len(block), last_s, reading.correction_s, now_s)
        missing = is_missing(block.data, self._signal_rows)
        self._health.check_values(missing, self._recorded_for_s(now_s))
        for timed in self._sample_clock.push(block, reading.correction_s, now_s, lost):
            self._deliver(timed)
        if not self._health.is_on_time:
            self.ready = False

    def _with_finite_timestamps(self, reading: Reading, now_s: float) -> Block:
        """Returns the reading's samples. Any with a NaN or infinite timestamp goes by arrival."""
        times_s = reading.times_s
        assert times_s is not None, "the reader timestamps every reading"
        is_finite = np.isfinite(times_s)
        if is_finite.all():
            return Block(reading.data, times_s)
        self._health.report_invalid_timestamps()
        before_last_s = np.arange(len(times_s))[::-1] / self.sfreq
        by_arrival_s = now_s - reading.correction_s - before_last_s
        return Block(reading.data, np.where(is_finite, times_s, by_arrival_s))

    def _deliver(self, timed: TimedBlock) -> None:
        local = self._to_local_clock(timed)
        self._markers.add_times(local.block.times_s, local.lost)
        if not timed.lost:
            self._health.note_uncounted_step(timed.step_s)
        if self._n_dropped:
            local = self._after_dropped(local)
        self._outlet.push(local.block)
        self._forward_markers()
        self.ready = True
        span = self._clock.span
        if span is not None and not self.finished:
            self._deliver_to_session(local, span)
        else:
            self._count_passed(local)

    def _after_dropped(self, timed: TimedBlock) -> TimedBlock:
        """Returns the block as if its driver had counted the dropped samples as lost."""
        first, *rest = timed.source
        first = replace(first, lost=first.lost + self._n_dropped)
        return TimedBlock(timed.block, timed.step_s + self._n_dropped / self.sfreq, [first, *rest])

    def _count_passed(self, timed: TimedBlock) -> None:
        self._n_pending -= timed.lost + len(timed.block)
        self._n_dropped = 0

    def _to_local_clock(self, timed: TimedBlock) -> TimedBlock:
        """Adds LSL's clock correction to the timestamps, and subtracts the amplifier's delay."""
        block = timed.block
        step_s = timed.step_s
        target_s = timed.source[-1].correction_s
        start_s = target_s if self._correction_s is None else self._correction_s
        if abs(target_s - start_s) > MAX_CORRECTION_STEP_S:
            # Too large to slew: the source is on another clock, and the timestamps step.
            step_s = step_s + target_s - start_s
            start_s = target_s
        limit_s = CORRECTION_SLEW * np.arange(1, len(block) + 1) / self._device.layout.sfreq
        corrections_s = start_s + np.clip(target_s - start_s, -limit_s, limit_s)
        self._correction_s = float(corrections_s[-1])
        times_s = block.times_s + corrections_s - self._delay_s
        return TimedBlock(Block(block.data, times_s), step_s, timed.source)

    def _forward_markers(self) -> None:
        span = self._clock.span
        for local_s, text in self._markers.drain():
            if span is None:
                continue
            time_s = self._clock.to_session(local_s)
            if span.joined_s <= time_s < span.stop_s:
                self._sinks.mark(time_s, text)

    def _deliver_to_session(self, local: TimedBlock, span: RunInterval) -> None:
        """Records and analyses the part of a block that belongs to the session."""
        times_s = local.block.times_s
        in_session_time = Block(local.block.data, self._clock.to_session(times_s))
        ahead_s = float(times_s[-1]) + self._delay_s - local.source[-1].arrival_s
        record, analyse = self._gate.clip(in_session_time, span, ahead_s)

        # No sample was taken after it arrived, whatever its timestamp says.
        overshoot_s = max(0.0, ahead_s)
        if 0 in record:  # a step lies before the block's first sample
            elapsed_s = float(times_s[0]) - overshoot_s - self._last_end_s
            self._record_any_discontinuity(local, elapsed_s, span)
        self._last_end_s = max(self._last_end_s, float(times_s[-1]) - overshoot_s)

        first = self._n_recorded
        if record:
            self._sinks.record(local.block[record.start : record.stop])
        # At once, so that the counts are those of the recording whatever fails next.
        self._n_recorded += len(record)
        self._count_passed(local)
        self._record_timestamps(first, local.source, record)
        if analyse:
            self._sinks.analyse(in_session_time[analyse.start : analyse.stop])
        if self._gate.is_closed:
            self._sinks.close()
            self.finished = True

    def _record_any_discontinuity(
        self, local: TimedBlock, elapsed_s: float, span: RunInterval
    ) -> None:
        discontinuity = classify_step(local.step_s, local.lost, elapsed_s)
        if discontinuity is None:
            return
        at_s = self._clock.to_session(local.source[0].arrival_s) - span.start_s
        self._health.report_discontinuity(discontinuity, at_s)
        self._sinks.record_discontinuity(self._n_recorded, discontinuity)

    def _record_timestamps(self, first: int, chunks: list[RawChunk], samples: range) -> None:
        """Records the source's timestamps for `samples`, which count through all the chunks.

        `first` is the first one's number in the recording.
        """
        offset = 0
        for chunk in chunks:
            part = chunk[max(0, samples.start - offset) : max(0, samples.stop - offset)]
            offset += len(chunk)
            if len(part):
                self._sinks.record_timestamps(first, part)
                first += len(part)
