"""Tells the operator, while a session runs, what the timecode says of one amplifier."""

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
REMEMBERED = 60
# The samples have gone this far past a train by the time that it is found.
FOUND_WITHIN_S = MAX_SEARCH_S + QUIET_S + 0.1


class TimecodeWatch:
    """`applied_s` is the known delay, which is off the stamps already."""

    def __init__(
        self,
        name: str,
        channel: TimecodeChannel,
        sfreq: float,
        applied_s: float,
        notices: Notices,
        judges_delay: bool = True,
    ) -> None:
        self._name = name
        self._channel = channel
        self._notices = notices
        self.sfreq = sfreq
        self._applied_s = applied_s
        self._judges_delay = judges_delay
        self._meter = TimecodeDelay(sfreq, channel.bit, REMEMBERED)
        self._awaited: deque[WrittenTrain] = deque(maxlen=REMEMBERED)
        self._first_s: float | None = None
        self._latest: DelayPoint | None = None
        self._told_s: float | None = None

    def add_written_train(self, train: WrittenTrain) -> None:
        self._meter.add_written_train(train)
        self._awaited.append(train)

    def add(self, values: Floats, times_s: Floats) -> None:
        """Takes the trigger channel's next samples."""
        self._first_s = float(times_s[0]) if self._first_s is None else self._first_s
        self._meter.add(values, times_s)
        self._judge()
        now_s = times_s[-1] - (self._latest.delay_s if self._latest else 0)
        while self._awaited and self._awaited[0].edges_s[-1] + FOUND_WITHIN_S < now_s:
            began_s = self._awaited.popleft().edges_s[0]
            if began_s > max(self._first_s, self._latest.at_s if self._latest else self._first_s):
                self._notices.raise_alarm(
                    Code.TIMECODE_MISSING,
                    f"The delay of {self._name} is not being measured: on channel "
                    f"{quote(self._channel.channel)}, {self._meter.failure_reason()}.",
                    "Check the cable, and the channel and bit in the session file.",
                    subject=self._name,
                )

    def finish(self) -> None:
        self._meter.finish()
        self._judge()

    def _judge(self) -> None:
        points = self._meter.points
        if not points or points[-1] is self._latest:
            return
        self._latest = point = points[-1]
        name = self._name
        allowed_s = point.bound_s + AGREEMENT_S
        self._notices.clear_alarm(
            Code.TIMECODE_MISSING, f"The timecode reaches {name} again.", subject=name
        )
        delay_ms = (point.delay_s + self._applied_s) * 1000
        if self._told_s is None or abs(point.delay_s - self._told_s) > allowed_s + point.bound_s:
            self._told_s = point.delay_s
            self._notices.info(
                Code.AMPLIFIER_DELAY_MEASURED,
                f"The timecode, on bit {self._meter.bit}, shows a delay of {delay_ms:.2f} ± "
                f"{point.bound_s * 1000:.2f} ms in {name}.",
                subject=name,
            )
        if self._judges_delay and abs(point.delay_s) > allowed_s:
            self._notices.raise_alarm(
                Code.AMPLIFIER_DELAY_DIFFERS,
                f"The delay of {name} is {delay_ms:.2f} ms, but its delay_ms is "
                f"{self._applied_s * 1000:g}, so live results are off by the difference.",
                f"Export corrects it; for later sessions set delay_ms = {delay_ms:.2f}.",
                subject=name,
            )
        elif abs(point.delay_s) < allowed_s - AGREEMENT_S / 2:
            self._notices.clear_alarm(
                Code.AMPLIFIER_DELAY_DIFFERS,
                f"The delay of {name} fits its delay_ms again.",
                subject=name,
            )
