"""What the assessors of EEG or MEG and of audio share: from chunks to seconds to stretches."""

import abc
from collections.abc import Mapping

from dyadlink.assessment.duplicates import DuplicateFinder
from dyadlink.assessment.loops import LOOP_PERSISTENCE, LoopFinder
from dyadlink.assessment.quality import (
    BadChannel,
    BadStretch,
    Reason,
    SignalFault,
    SignalKind,
    SignalQuality,
    merged,
)
from dyadlink.assessment.seconds import SecondCutter, SignalSecond
from dyadlink.assessment.stretch_log import Persistence, StretchLog
from dyadlink.signals import Floats

# A second with less than this share of its samples has no spectrum worth judging.
MIN_SHARE = 0.5
# Every sample that is not a number counts. No analysis can use the scraps between close ones.
NAN_PERSISTENCE = Persistence(hold_s=0.05)
# The same goes for mistimed ones, as across a lost packet.
MISTIMED_PERSISTENCE = Persistence(hold_s=0.05)


class SignalAssessor(abc.ABC):
    """Assesses one signal of one participant as its chunks come. It belongs to one thread.

    It holds a second of samples and a bounded number of stretches, however long the session is.
    """

    def __init__(
        self,
        participant: str,
        kind: SignalKind,
        sfreq: float,
        n_channels: int,
        duplicates: DuplicateFinder | None,
    ) -> None:
        self.participant = participant
        self.kind = kind
        self._n_channels = n_channels
        self._duplicates = duplicates or DuplicateFinder()
        self._cutter = SecondCutter(sfreq)
        self._judged_s = 0.0
        self._logs: list[StretchLog] = []
        self._mistimed = StretchLog(Reason.MISTIMED, MISTIMED_PERSISTENCE)
        self._channel_logs: dict[tuple[str, Reason], StretchLog] = {}
        self._loops = LoopFinder(sfreq)
        self._looped = self._new_log(Reason.LOOPED, LOOP_PERSISTENCE)

    def add_mistimed(self, start_s: float, stop_s: float) -> None:
        """Adds the next stretch that a clock's fit cannot vouch for. It is no present fault."""
        self._mistimed.add(start_s, stop_s)

    def finish(self) -> None:
        """Judges the last second too, which no later sample will complete."""
        for second in self._cutter.flush():
            self._take(second)

    def faults(self) -> tuple[SignalFault, ...]:
        """What is wrong in the latest samples. Those of the whole signal come first."""
        whole: dict[Reason, float] = {}
        for log in self._logs:
            if (since_s := log.since_s(self._judged_s)) is not None:
                whole[log.reason] = min(since_s, whole.get(log.reason, since_s))
        by_reason: dict[Reason, dict[str, float]] = {}
        for (name, reason), log in self._channel_logs.items():
            if (since_s := log.since_s(self._judged_s)) is not None:
                by_reason.setdefault(reason, {})[name] = since_s
        return (
            *(SignalFault(reason, since_s) for reason, since_s in whole.items()),
            *self._duplicates.faults(self.kind, self.participant, self._judged_s),
            *(SignalFault(why, min(own.values()), tuple(own)) for why, own in by_reason.items()),
        )

    def quality(self, until_s: float) -> SignalQuality:
        """The assessment of the session's first `until_s`."""
        stretches = [stretch for log in self._logs for stretch in log.stretches()]
        stretches += self._duplicates.stretches(self.kind, self.participant)
        stretches = [self._extended(stretch) for stretch in stretches]
        stretches += self._mistimed.stretches()
        by_name: dict[str, list[BadStretch]] = {}
        for (name, _), log in self._channel_logs.items():
            by_name.setdefault(name, []).extend(map(self._extended, log.stretches()))
        channels = [BadChannel(name, merged(own, until_s)) for name, own in sorted(by_name.items())]
        return SignalQuality(
            self.participant,
            self.kind,
            until_s,
            merged(stretches + self._cutter.missing(until_s), until_s),
            tuple(channel for channel in channels if channel.stretches),
            self._n_channels,
        )

    @abc.abstractmethod
    def _judge(self, second: SignalSecond) -> None:
        """Adds what one second shows to the logs."""

    def _push(self, data: Floats, start_s: float) -> None:
        for second in self._cutter.push(data, start_s):
            self._take(second)

    def _take(self, second: SignalSecond) -> None:
        self._judge(second)
        if second.data.shape[1] >= MIN_SHARE * second.sfreq:
            self._judged_s = second.number + 1.0

    def _log_looped(self, second: SignalSecond) -> float:
        """Logs the times in which earlier samples come again, and returns this second's share."""
        spans_s = self._loops.looped_spans_s(second)
        for span_s in spans_s:
            self._looped.add(*span_s)
        return sum(stop_s - max(start_s, second.number) for start_s, stop_s in spans_s)

    def _new_log(self, reason: Reason, persistence: Persistence) -> StretchLog:
        """Returns a log of the whole signal, which the results then include."""
        self._logs.append(StretchLog(reason, persistence))
        return self._logs[-1]

    def _new_logs(self, persistences: Mapping[Reason, Persistence]) -> dict[Reason, StretchLog]:
        return {reason: self._new_log(reason, own) for reason, own in persistences.items()}

    def _extended(self, stretch: BadStretch) -> BadStretch:
        """A fault in the last second that was judged is taken to hold in the part that follows."""
        if stretch.stop_s != self._judged_s:
            return stretch
        stop_s = max(stretch.stop_s, min(stretch.stop_s + 1, self._cutter.reached_s))
        return BadStretch(stretch.start_s, stop_s, stretch.reason, stretch.other)
