"""A site's trigger box. One thread writes every code and every edge of the timecode to it."""

import contextlib
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from dyadlink.config import Session
from dyadlink.config.triggers import timecode_bit
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators.amplifier import SimulatedDevice
from dyadlink.hardware.triggers.lines import SimulatedLines, TriggerLines, make_trigger_lines
from dyadlink.hardware.triggers.serial import OtherDeviceError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Floats, SessionMarker
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.triggers.codes import TriggerCodes
from dyadlink.site.triggers.log import TriggerLog, Write
from dyadlink.streaming.messages import SessionEvent
from dyadlink.sync.session_clock import SessionClock
from dyadlink.sync.triggers.scheduler import LineChange, Pulse, PulseTiming, SharedLines
from dyadlink.sync.triggers.timecode import TimecodeWriter

CHECK_EVERY_S = 0.2
REOPEN_EVERY_S = 0.5
# About 13 s of pulses.
MAX_WAITING = 1000
# At the end, the pulses that are due get this long to go out.
LAST_PULSES_S = 2.0
# On Windows only a sleep is exact; a wait that can be woken ends up to this much late.
WAIT_ERROR_S = 0.016 if sys.platform == "win32" else 0.0
SHORT_SLEEP_S = 0.001
# What a box is set up for if no amplifier's rate is known.
USUAL_SFREQ = 1000.0
# And what it is tried for.
SLOW_SFREQ = 125.0

IS_AWAY = "the trigger box was not connected"


class TriggersOut:
    """Does nothing at a site with no box and no timecode. Any thread may call `take`."""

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
        """`unix_s` converts local time to Unix time."""
        self._settings = settings = session.sites[site]
        self._amplifiers = amplifiers
        self._unix_s = unix_s
        self._log = log
        self._clock = clock
        self._notices = notices
        self._codes = TriggerCodes(session, site) if settings.trigger_box else None
        self._bit = timecode_bit(settings.trigger_box, settings.timecode)
        self._sfreq = self._slowest(amplifiers)
        box = settings.trigger_box
        timing = PulseTiming.of(box, self._sfreq, bool(settings.timecode)) if box else PulseTiming()
        self._timing = timing
        # Simulated amplifiers are cabled to whatever the site writes.
        self._cable = SimulatedLines(now, timing.pulse_s if timing.ends_pulses else math.inf)
        self._lines: TriggerLines = (
            make_trigger_lines(box, timing.pulse_s) if box else SimulatedLines(now)
        )
        self._shared = SharedLines(timing, now())
        self._inbox: deque[tuple[SessionMarker, float, float]] = deque()
        self._wake = threading.Event()
        self._is_running = False
        self._is_connected = False
        self._due_s = 0.0  # of the next check, or the next try to reopen

    def take(self, item: SessionEvent) -> None:
        if self._is_running and self._codes and (wanted := self._codes.of(item)):
            self._inbox.append((*wanted, now()))
            self._wake.set()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Opens the box, and runs the thread that writes to it."""
        box = self._settings.trigger_box
        timecode = self._settings.timecode
        if box is None and timecode is None:
            yield
            return
        timing = self._timing
        if box and timing.pulse_s * self._sfreq < 2:
            self._notices.warning(
                Code.TRIGGER_PULSE_SHORT,
                f"The trigger box's pulses of {1000 * timing.pulse_s:g} ms last under two samples "
                f"at {self._sfreq:g} Hz, and can be missed.",
                "Sample faster, or use longer pulses.",
            )
        for amplifier in self._amplifiers:
            if isinstance(amplifier.source, SimulatedDevice):
                amplifier.source.connect_trigger(partial(self._seen_by, amplifier.name))
        with contextlib.closing(self._lines):
            self._connect()
            self._is_running = True
            try:
                with Worker("trigger box", self._step, self._notices, urgent=True):
                    yield
            finally:
                self._is_running = False
                self._finish()

    def _slowest(self, amplifiers: list[SiteAmplifier]) -> float:
        """The rate of those that are said to have trigger lines, or else of all."""
        rates = {amplifier.name: amplifier.layout.sfreq for amplifier in amplifiers}
        wired = [
            rates[name]
            for name, table in self._settings.amplifiers.items()
            if name in rates and (table.timecode or (table.triggers and table.triggers.channel))
        ]
        return min(wired or rates.values(), default=USUAL_SFREQ)

    def _connect(self) -> None:
        self._lines.open()
        self._take_inbox()  # what fell due while it was opening is too late now
        timecode = self._settings.timecode
        waiting = self._shared.withdraw()
        writer = TimecodeWriter(self._sfreq, timecode.site_number) if timecode else None
        self._shared = SharedLines(self._timing, now(), writer, self._bit or 0)
        for pulse in waiting:
            self._shared.add(pulse)
        self._is_connected = True

    def _step(self) -> None:
        self._wake.clear()
        self._take_inbox()
        try:
            if self._is_connected:
                self._write_or_wait()
            elif now() < self._due_s:
                self._wake.wait(CHECK_EVERY_S)
            else:
                self._connect()
                self._notices.clear_alarm(Code.TRIGGER_BOX_LOST, "The trigger box is back.")
        except DyadlinkError as error:
            self._disconnect(error)

    def _take_inbox(self) -> None:
        box = self._settings.trigger_box
        log = self._log
        for marker, code, came_s in drain(self._inbox):
            assert box is not None
            assert self._codes is not None
            marker_s = self._clock.to_local(marker.time_s)
            if why := self._codes.why_unsendable(code):
                log.not_sent(marker, code, why, "Send another number, or give it one under codes.")
            elif came_s - marker_s > box.max_late_ms / 1000:
                why = f"it came over {box.max_late_ms:g} ms late"
                log.not_sent(marker, code, why, "To send such markers too, raise max_late_ms.")
            elif len(self._shared) >= MAX_WAITING:
                log.not_sent(marker, code, f"{MAX_WAITING} others were waiting", "Send fewer.")
            else:
                self._shared.add(Pulse(max(marker_s, came_s), int(code), marker))
        if not self._is_connected:
            self._give_up(self._shared.withdraw(until_s=now()), IS_AWAY)

    def _write_or_wait(self) -> None:
        now_s = now()
        if change := self._shared.change(now_s, self._unix_s(now_s)):
            self._write(change)
            return
        wait_s = self._shared.due_s(now_s, self._unix_s(now_s)) - now_s
        if now_s >= self._due_s and wait_s > SHORT_SLEEP_S:
            self._due_s = now_s + CHECK_EVERY_S
            self._lines.check()
        elif wait_s > WAIT_ERROR_S:
            self._wake.wait(min(wait_s - WAIT_ERROR_S, CHECK_EVERY_S))
        else:
            time.sleep(min(max(0.0, wait_s), SHORT_SLEEP_S))

    def _write(self, change: LineChange) -> None:
        write = Write(change.pulse.code if change.pulse else 0, now())
        if change.pulse:
            self._log.sending(write)
        try:
            self._cable.write(change.word)
            self._lines.write(change.word)
        finally:
            write.after_s = after_s = now()
        self._log.train(
            self._shared.record_write(change, write.before_s, after_s, self._unix_s(after_s))
        )
        if change.pulse:
            self._log.sent(change, write)

    def _disconnect(self, error: DyadlinkError) -> None:
        self._is_connected = False
        self._due_s = now() + REOPEN_EVERY_S
        self._notices.raise_alarm(Code.TRIGGER_BOX_LOST, f"{error} Until then no trigger is sent.")
        if isinstance(error, OtherDeviceError):
            self._notices.warning(Code.TRIGGER_BOX_OTHER_DEVICE, str(error))
        self._log.train(self._shared.end_timecode())
        self._cable.close()
        self._lines.close()

    def _finish(self) -> None:
        self._take_inbox()
        self._log.train(self._shared.end_timecode())
        until_s = now() + LAST_PULSES_S
        try:
            while self._is_connected and self._shared.is_busy(now()) and now() < until_s:
                if change := self._shared.change(now(), 0.0):
                    self._write(change)
                time.sleep(SHORT_SLEEP_S)
            if self._is_connected:
                self._write(LineChange(0, moves_timecode=False))
        except DyadlinkError as error:
            self._disconnect(error)
        self._give_up(self._shared.withdraw(), "the session ended first")
        self._log.sum_up()

    def _give_up(self, pulses: list[Pulse], why: str) -> None:
        for pulse in pulses:
            self._log.not_sent(pulse.marker, pulse.code, why)

    def _seen_by(self, amplifier: str, since_start_s: Floats) -> Floats:
        span = self._clock.span
        wired = self._settings.amplifiers[amplifier].timecode
        assert span is not None
        words = self._cable.words_at(self._clock.to_local(span.start_s + since_start_s))
        # A simulated line goes to whichever input the amplifier names.
        if self._settings.trigger_box is None and wired and wired.bit is not None:
            return (words > 0) * float(1 << wired.bit)
        return words


def try_box(session: Session, site: str) -> str:
    """Pulses each line of a site's box in turn, and says what the amplifier should have shown."""
    box = session.sites[site].trigger_box
    assert box is not None
    timing = PulseTiming.of(box, SLOW_SFREQ, has_timecode=False)
    with contextlib.closing(make_trigger_lines(box, timing.pulse_s)) as lines:
        lines.open()
        time.sleep(timing.pulse_s)
        for bit in range(box.lines):
            time.sleep(timing.gap_s)
            lines.write(1 << bit)
            time.sleep(timing.pulse_s)
            if not timing.ends_pulses:
                lines.write(0)
        lines.check()
    codes = ", ".join(str(1 << bit) for bit in range(box.lines))
    return (
        f"The {box.model.title} on {box.port} took the codes {codes}. Only the amplifier's own "
        "display can show that they arrived."
    )
