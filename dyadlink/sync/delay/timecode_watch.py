"""Reports to the operator, while a session runs, the delay that the timecode shows."""

from collections import deque

from dyadlink.config.amplifiers_common import TimecodeChannel
from dyadlink.notices import Code, Notices
from dyadlink.signals import Floats
from dyadlink.sync.delay.by_timecode import TimecodeDelay
from dyadlink.sync.delay.estimate import AGREEMENT_S, MAX_SEARCH_S, DelayPoint
from dyadlink.sync.triggers.timecode import WrittenTrain
from dyadlink.sync.triggers.timecode_reader import QUIET_S
from dyadlink.text import quote

# Ten minutes of trains.
MAX_TRAINS = 60
# The samples have gone this far past a train by the time that it is found.
FOUND_WITHIN_S = MAX_SEARCH_S + QUIET_S + 0.1


class TimecodeWatch:
    """Measures one amplifier's delay live, and raises an alarm if the timecode does not reach it.

    `applied_s` is the known delay, which has already been subtracted from the timestamps. With
    `checks_delay`, a measured delay that differs from it is an alarm too.
    """

    def __init__(
        self,
        amplifier: str,
        channel: TimecodeChannel,
        sfreq: float,
        applied_s: float,
        notices: Notices,
        checks_delay: bool = True,
    ) -> None:
        self._amplifier = amplifier
        self._name = f"amplifier {quote(amplifier)}"
        self._channel = channel
        self._notices = notices
        self.sfreq = sfreq
        self._applied_s = applied_s
        self._checks_delay = checks_delay
        self._meter = TimecodeDelay(sfreq, channel.bit, MAX_TRAINS)
        # Written trains that the samples have not yet passed.
        self._awaited: deque[WrittenTrain] = deque(maxlen=MAX_TRAINS)
        self._first_sample_s: float | None = None
        self._latest: DelayPoint | None = None
        self._reported_delay_s: float | None = None

    def add_written_train(self, train: WrittenTrain) -> None:
        self._meter.add_written_train(train)
        self._awaited.append(train)

    def add(self, values: Floats, times_s: Floats) -> None:
        """Adds the trigger channel's next samples, (samples,) each."""
        if self._first_sample_s is None:
            self._first_sample_s = float(times_s[0])
        self._meter.add(values, times_s)
        self._report_new_point()

        # A train is missing if it began after the first sample, and after the last one found.
        missing_from_s = self._first_sample_s
        reached_s = times_s[-1]
        if self._latest is not None:
            missing_from_s = max(missing_from_s, self._latest.at_s)
            reached_s -= self._latest.delay_s
        while self._awaited and self._awaited[0].edges_s[-1] + FOUND_WITHIN_S < reached_s:
            train = self._awaited.popleft()
            if train.edges_s[0] > missing_from_s:
                self._report_missing()

    def finish(self) -> None:
        """Measures the train with which the channel ends."""
        self._meter.finish()
        self._report_new_point()

    def _report_missing(self) -> None:
        self._notices.raise_alarm(
            Code.TIMECODE_MISSING,
            f"The delay of {self._name} is not being measured: on channel "
            f"{quote(self._channel.channel)}, {self._meter.failure_reason()}.",
            "Check the cable, and the channel and bit in the session file.",
            subject=self._amplifier,
        )

    def _report_new_point(self) -> None:
        points = self._meter.points
        if not points or points[-1] is self._latest:
            return
        point = points[-1]
        self._latest = point
        name = self._name
        self._notices.clear_alarm(
            Code.TIMECODE_MISSING, f"The timecode reaches {name} again.", subject=self._amplifier
        )
        delay_ms = (point.delay_s + self._applied_s) * 1000
        allowed_s = point.bound_s + AGREEMENT_S
        reported_s = self._reported_delay_s
        if reported_s is None or abs(point.delay_s - reported_s) > allowed_s + point.bound_s:
            self._reported_delay_s = point.delay_s
            self._notices.info(
                Code.AMPLIFIER_DELAY_MEASURED,
                f"The timecode, on bit {self._meter.bit}, shows a delay of {delay_ms:.2f} ± "
                f"{point.bound_s * 1000:.2f} ms in {name}.",
                subject=self._amplifier,
            )
        if self._checks_delay and abs(point.delay_s) > allowed_s:
            self._notices.raise_alarm(
                Code.AMPLIFIER_DELAY_DIFFERS,
                f"The delay of {name} is {delay_ms:.2f} ms, but its delay_ms is "
                f"{self._applied_s * 1000:g}, so live results are off by the difference.",
                f"Export corrects it; for later sessions set delay_ms = {delay_ms:.2f}.",
                subject=self._amplifier,
            )
        elif abs(point.delay_s) < allowed_s - AGREEMENT_S / 2:  # hysteresis
            self._notices.clear_alarm(
                Code.AMPLIFIER_DELAY_DIFFERS,
                f"The delay of {name} fits its delay_ms again.",
                subject=self._amplifier,
            )
