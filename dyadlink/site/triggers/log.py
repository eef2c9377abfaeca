"""Records what became of each code and each train of the timecode, and tells the operator."""

import math
from collections import deque
from dataclasses import dataclass

from dyadlink.notices import Code, Notices
from dyadlink.recording.events import TrainWritten, TriggerNotSent, TriggerSent
from dyadlink.recording.recorder import Recorder
from dyadlink.signals import SessionMarker
from dyadlink.sync.session_clock import SessionClock
from dyadlink.sync.triggers.scheduler import LineChange
from dyadlink.sync.triggers.timecode import WrittenTrain
from dyadlink.text import quote

# A shorter wait for the lines is lost in a box's own jitter.
NOTABLE_WAIT_S = 0.002
# Some seconds of the quickest codes. An amplifier shows them well within that.
REMEMBERED = 1000
MAX_SHOWN = 40


@dataclass
class Write:
    """A code of our own. It is noted before it is written, so no amplifier can show it sooner."""

    code: int
    before_s: float
    after_s: float = math.inf


class TriggerLog:
    """Others take from `trains`, and from the queues that `tap` gives."""

    def __init__(self, recorder: Recorder, clock: SessionClock, notices: Notices) -> None:
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self.trains: deque[WrittenTrain] = deque()
        self._taps: list[deque[Write]] = []
        self._told: set[str] = set()
        self._sent = 0
        self._not_sent = 0
        self._latest_s = 0.0

    def tap(self) -> deque[Write]:
        self._taps.append(deque(maxlen=REMEMBERED))
        return self._taps[-1]

    def sending(self, write: Write) -> None:
        for tap in self._taps:
            tap.append(write)

    def sent(self, change: LineChange, write: Write) -> None:
        assert change.pulse is not None
        marker = change.pulse.marker
        took_s = write.after_s - write.before_s
        written_s = write.before_s + took_s / 2
        late_s = self._clock.to_session(written_s) - marker.time_s
        event = TriggerSent(write.code, *_words(marker), late_s, took_s)
        self._recorder.add_event(event, written_s)
        self._sent, self._latest_s = self._sent + 1, max(self._latest_s, late_s)
        if change.waited_s > NOTABLE_WAIT_S:
            self._warn(
                "waited",
                Code.TRIGGER_DELAYED,
                f"The pulse for marker {_shown(marker)} waited {1000 * change.waited_s:.0f} ms for "
                "the trigger box to be free, and others may.",
                "Take times from the markers, or from the recording's trigger events.",
            )

    def not_sent(self, marker: SessionMarker, code: float, why: str, remedy: str = "") -> None:
        """The operator hears of the first marker for each reason, and of the count at the end."""
        whole = int(code) if abs(code) < 2**53 and not code % 1 else None
        self._recorder.add_event(TriggerNotSent(whole, *_words(marker), why))
        self._not_sent += 1
        text = f"Marker {_shown(marker)} got no trigger pulse: {why}."
        self._warn(why, Code.TRIGGER_NOT_SENT, text, remedy)

    def train(self, train: WrittenTrain | None) -> None:
        if train is not None and self._clock.span is not None:
            event = TrainWritten(*train.code, train.edges_s, train.took_s)
            self._recorder.add_event(event, train.edges_s[0])
            self.trains.append(train)

    def sum_up(self) -> None:
        if self._sent:
            self._notices.info(
                Code.TRIGGERS_SENT,
                f"Pulses sent to the trigger box: {self._sent}, at most "
                f"{1000 * self._latest_s:.1f} ms after their markers.",
            )
        if self._not_sent:
            self._notices.warning(
                Code.TRIGGER_NOT_SENT,
                f"Markers that got no trigger pulse: {self._not_sent}.",
                "The recording has each as a trigger_not_sent event.",
            )

    def _warn(self, reason: str, code: Code, text: str, remedy: str) -> None:
        if reason not in self._told:
            self._told.add(reason)
            self._notices.warning(code, text, remedy)


def _words(marker: SessionMarker) -> tuple[str, str, str, float]:
    return marker.text, marker.site, marker.source, marker.time_s


def _shown(marker: SessionMarker) -> str:
    return f"{quote(marker.text[:MAX_SHOWN])} from {marker.site}"
