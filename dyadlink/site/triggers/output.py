"""Writes trigger codes and the timecode to a site's trigger box, from one real-time thread."""

import contextlib
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dyadlink.config import Session
from dyadlink.config.sites import Site
from dyadlink.config.triggers import timecode_bit
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators.amplifier import SimulatedDevice
from dyadlink.hardware.triggers.lines import SimulatedLines, TriggerLines, make_trigger_lines
from dyadlink.hardware.triggers.serial import OtherDeviceError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Floats
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.triggers.codes import TriggerCodes
from dyadlink.site.triggers.echoes import EchoFilter, TimedEvent
from dyadlink.site.triggers.log import CodeWrite, TriggerLog
from dyadlink.streaming.messages import SessionEvent
from dyadlink.sync.session_clock import SessionClock
from dyadlink.sync.triggers.scheduler import LineChange, Pulse, PulseTiming, SharedLines
from dyadlink.sync.triggers.timecode import TimecodeWriter

# How often a connected box is checked, and how often a lost one is tried again.
CHECK_EVERY_S = 0.2
REOPEN_EVERY_S = 0.5
# About 13 s of pulses.
MAX_WAITING = 1000
# At the end, the pulses that are due get this long to go out.
LAST_PULSES_S = 2.0
# On Windows only a sleep is exact; a wait that can be woken ends up to this much late.
WAIT_ERROR_S = 0.016 if sys.platform == "win32" else 0.0
SHORT_SLEEP_S = 0.001
# The sampling rate that the pulses are timed for at a site with no amplifier.
DEFAULT_SFREQ = 1000.0
# A pulse that lasts fewer samples than this can be missed.
MIN_PULSE_SAMPLES = 2


class TriggersOut:
    """A site's trigger output. It does nothing at a site with no box and no timecode.

    Any thread may call `send`. Within `running`, the trigger thread does everything else: it asks
    `SharedLines` what to write and when, writes it, and reconnects a box that is lost. `unix_s`
    converts local time to Unix time. Times are local unless they are a marker's.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        amplifiers: list[SiteAmplifier],
        unix_s: Callable[[float], float],
        log: TriggerLog,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._settings = session.sites[site]
        self._box = self._settings.trigger_box
        self._timecode = self._settings.timecode
        self._amplifiers = amplifiers
        self._unix_s = unix_s
        self._log = log
        self._clock = clock
        self._notices = notices
        self._sfreq = _slowest_sfreq(self._settings, amplifiers)
        self._codes: TriggerCodes | None = None
        self._echoes = EchoFilter(session, notices)
        self._timing = PulseTiming()
        self._lines: TriggerLines = SimulatedLines(now)
        if self._box:
            self._codes = TriggerCodes(session, site)
            self._timing = PulseTiming.of(self._box, self._sfreq, bool(self._timecode))
            self._lines = make_trigger_lines(self._box, self._timing.pulse_s)
        # Every write also goes to these lines, which the site's simulated amplifiers sample.
        self_ending_s = self._timing.pulse_s if self._timing.ends_pulses else math.inf
        self._simulated_cable = SimulatedLines(now, self_ending_s)
        self._schedule = SharedLines(self._timing, now())
        # From `send` to the trigger thread, each with the time at which it arrived.
        self._inbox: deque[tuple[SessionEvent, float]] = deque()
        self._wake = threading.Event()
        self._is_running = False
        self._is_connected = False
        # When to check the box next or, while it is lost, to try to reopen it.
        self._next_check_s = 0.0

    def send(self, event: SessionEvent) -> None:
        """Queues a pulse for the event, if it has a code and is no echo of a pulse."""
        if self._is_running and self._codes is not None:
            self._inbox.append((event, now()))
            self._wake.set()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Opens the box, and runs the thread that writes to it."""
        if self._box is None and self._timecode is None:
            yield
            return
        self._warn_of_short_pulses()
        for amplifier in self._amplifiers:
            if isinstance(amplifier.source, SimulatedDevice):
                amplifier.source.connect_trigger(partial(self._simulated_input, amplifier.name))
        with contextlib.closing(self._lines):
            self._connect()
            self._is_running = True
            try:
                with Worker("trigger box", self._step, self._notices, urgent=True, restarts=True):
                    yield
            finally:
                self._is_running = False
                self._finish()

    def _warn_of_short_pulses(self) -> None:
        pulse_s = self._timing.pulse_s
        if self._box and pulse_s * self._sfreq < MIN_PULSE_SAMPLES:
            self._notices.warning(
                Code.TRIGGER_PULSE_SHORT,
                f"The trigger box's pulses of {1000 * pulse_s:g} ms last under two samples "
                f"at {self._sfreq:g} Hz, and can be missed.",
                "Sample faster, or use longer pulses.",
            )

    def _connect(self) -> None:
        """Opens the box, and starts a new schedule with the pulses that are still ahead."""
        self._lines.open()
        self._schedule_inbox()  # what fell due while it was opening is too late now
        still_ahead = self._schedule.withdraw()
        writer = TimecodeWriter(self._sfreq, self._timecode.site_number) if self._timecode else None
        bit = timecode_bit(self._box, self._timecode) or 0
        self._schedule = SharedLines(self._timing, now(), writer, bit)
        for pulse in still_ahead:
            self._schedule.add(pulse)
        self._is_connected = True

    def _step(self) -> None:
        self._wake.clear()
        self._schedule_inbox()
        try:
            if self._is_connected:
                self._write_or_wait()
            elif now() < self._next_check_s:
                self._wake.wait(CHECK_EVERY_S)
            else:
                self._connect()
                self._notices.clear_alarm(Code.TRIGGER_BOX_LOST, "The trigger box is back.")
        except DyadlinkError as error:
            self._disconnect(error)

    def _schedule_inbox(self) -> None:
        """Schedules the new markers. While the box is lost, it drops the pulses that are due."""
        for event, arrived_s in drain(self._inbox):
            timed = TimedEvent(event, self._clock.to_local(event.time_s), arrived_s)
            for passed in self._echoes.add(timed, self._wait_for_lines_s(arrived_s)):
                self._schedule_pulse(passed)
        for released in self._echoes.release(now()):
            self._schedule_pulse(released)
        if not self._is_connected:
            self._drop(self._schedule.withdraw(until_s=now()), "the trigger box was not connected")

    def _wait_for_lines_s(self, now_s: float) -> float:
        """Returns about how long a new pulse would wait for those ahead of it, and their gaps."""
        if not self._schedule.is_busy(now_s):
            return 0.0
        return 2 * self._timing.pulse_s * len(self._schedule)

    def _schedule_pulse(self, timed: TimedEvent) -> None:
        assert self._box is not None
        assert self._codes is not None
        coded = self._codes.code_for(timed.event)
        if coded is None:
            return
        marker, code = coded
        marker_s = timed.time_s
        arrived_s = timed.arrived_s
        if reason := self._codes.why_unsendable(code):
            remedy = "Send another number, or give it one under codes."
        elif arrived_s - marker_s > self._box.max_late_ms / 1000:
            reason = f"it came over {self._box.max_late_ms:g} ms late"
            remedy = "To send such markers too, raise max_late_ms."
        elif len(self._schedule) >= MAX_WAITING:
            reason = f"{MAX_WAITING} others were waiting"
            remedy = "Send fewer."
        else:
            self._schedule.add(Pulse(max(marker_s, arrived_s), int(code), marker))
            return
        self._log.record_not_sent(marker, code, reason, remedy)

    def _write_or_wait(self) -> None:
        now_s = now()
        if change := self._schedule.change(now_s, self._unix_s(now_s)):
            self._write(change)
            return
        wait_s = self._schedule.due_s(now_s, self._unix_s(now_s)) - now_s
        has_time_to_check = wait_s > SHORT_SLEEP_S
        if now_s >= self._next_check_s and has_time_to_check:
            self._next_check_s = now_s + CHECK_EVERY_S
            self._lines.check()
        elif wait_s > WAIT_ERROR_S:
            self._wake.wait(min(wait_s - WAIT_ERROR_S, CHECK_EVERY_S))
        else:
            time.sleep(min(max(0.0, wait_s), SHORT_SLEEP_S))

    def _write(self, change: LineChange) -> None:
        write = CodeWrite(change.pulse.code if change.pulse else 0, before_s=now())
        if change.pulse:
            self._log.record_start(write)
        try:
            self._simulated_cable.write(change.word)
            self._lines.write(change.word)
        finally:
            write.after_s = now()
        unix_s = self._unix_s(write.after_s)
        completed_train = self._schedule.record_write(change, write.before_s, write.after_s, unix_s)
        self._log.record_train(completed_train)
        if change.pulse:
            self._log.record_sent(change, write)

    def _disconnect(self, error: DyadlinkError) -> None:
        self._is_connected = False
        self._next_check_s = now() + REOPEN_EVERY_S
        self._notices.raise_alarm(Code.TRIGGER_BOX_LOST, f"{error} Until then no trigger is sent.")
        if isinstance(error, OtherDeviceError):
            self._notices.warning(Code.TRIGGER_BOX_OTHER_DEVICE, str(error))
        self._log.record_train(self._schedule.end_timecode())
        self._simulated_cable.close()
        self._lines.close()

    def _finish(self) -> None:
        """Runs after the trigger thread has ended."""
        self._schedule_inbox()
        for released in self._echoes.release(now(), is_end=True):
            self._schedule_pulse(released)
        self._log.record_train(self._schedule.end_timecode())
        if self._is_connected:
            try:
                self._write_last_pulses()
            except DyadlinkError as error:
                self._disconnect(error)
        self._drop(self._schedule.withdraw(), "the session ended first")
        self._log.report_totals()

    def _write_last_pulses(self) -> None:
        """Writes the pulses that are due, and leaves every line low."""
        deadline_s = now() + LAST_PULSES_S
        while self._schedule.is_busy(now()) and now() < deadline_s:
            # The timecode has ended, so the Unix time is not used.
            if change := self._schedule.change(now(), unix_s=0.0):
                self._write(change)
            time.sleep(SHORT_SLEEP_S)
        self._write(LineChange(0, moves_timecode=False))

    def _drop(self, pulses: list[Pulse], reason: str) -> None:
        for pulse in pulses:
            self._log.record_not_sent(pulse.marker, pulse.code, reason)

    def _simulated_input(self, amplifier: str, since_start_s: Floats) -> Floats:
        """Returns what a simulated amplifier's trigger input had at these times of the session."""
        span = self._clock.span
        assert span is not None
        words = self._simulated_cable.words_at(self._clock.to_local(span.start_s + since_start_s))
        # With no box, the timecode's line is wired to whichever bit the amplifier names.
        channel = self._settings.amplifiers[amplifier].timecode
        if self._box is None and channel and channel.bit is not None:
            return np.where(words > 0, float(1 << channel.bit), 0.0)
        return words


def _slowest_sfreq(settings: Site, amplifiers: list[SiteAmplifier]) -> float:
    """Returns the lowest rate of the amplifiers that name a trigger channel, or else of all."""
    all_sfreqs = []
    wired_sfreqs = []
    for amplifier in amplifiers:
        table = settings.amplifiers[amplifier.name]
        all_sfreqs.append(amplifier.layout.sfreq)
        if table.timecode or (table.triggers and table.triggers.channel):
            wired_sfreqs.append(amplifier.layout.sfreq)
    return min(wired_sfreqs or all_sfreqs, default=DEFAULT_SFREQ)
