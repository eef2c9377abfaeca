"""Records each trigger code and timecode train that a site writes, and warns of codes not sent."""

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
MAX_RECENT_WRITES = 1000
# Of a marker's text in a warning, in characters.
MAX_SHOWN = 40
# Above this, a float no longer holds every whole number.
MAX_EXACT_INTEGER = 2**53


@dataclass
class CodeWrite:
    """The writing of a code to the box, between two local times. `after_s` is set once it ends."""

    code: int
    before_s: float
    after_s: float = math.inf


class TriggerLog:
    """What the trigger thread has written. Only that thread calls the `record_` methods.

    Other threads drain `trains`, and the queues that `tap` returns.
    """

    def __init__(self, recorder: Recorder, clock: SessionClock, notices: Notices) -> None:
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self.trains: deque[WrittenTrain] = deque()
        self._taps: list[deque[CodeWrite]] = []
        self._has_warned_of_wait = False
        self._reasons_warned_of: set[str] = set()
        self._n_sent = 0
        self._n_not_sent = 0
        self._max_late_s = 0.0

    def tap(self) -> deque[CodeWrite]:
        """Returns a new queue, which gets every code that is written from now on."""
        queue: deque[CodeWrite] = deque(maxlen=MAX_RECENT_WRITES)
        self._taps.append(queue)
        return queue

    def record_start(self, write: CodeWrite) -> None:
        """Call it before the write, so that no amplifier can show a code that is not yet known."""
        for tap in self._taps:
            tap.append(write)

    def record_sent(self, change: LineChange, write: CodeWrite) -> None:
        """Records a pulse at the middle of its write."""
        assert change.pulse is not None
        marker = change.pulse.marker
        took_s = write.after_s - write.before_s
        written_s = write.before_s + took_s / 2
        late_s = self._clock.to_session(written_s) - marker.time_s
        event = TriggerSent(write.code, *_marker_fields(marker), late_s, took_s)
        self._recorder.add_event(event, written_s)
        self._n_sent += 1
        self._max_late_s = max(self._max_late_s, late_s)
        if change.waited_s > NOTABLE_WAIT_S and not self._has_warned_of_wait:
            self._has_warned_of_wait = True
            self._notices.warning(
                Code.TRIGGER_DELAYED,
                f"The pulse for marker {_describe(marker)} waited {1000 * change.waited_s:.0f} ms "
                "for the trigger box to be free, and others may.",
                "Take times from the markers, or from the recording's trigger events.",
            )

    def record_not_sent(
        self, marker: SessionMarker, code: float, reason: str, remedy: str = ""
    ) -> None:
        """Records a marker that gets no pulse. Only the first for each reason is a warning."""
        is_integer = abs(code) < MAX_EXACT_INTEGER and code % 1 == 0
        event = TriggerNotSent(int(code) if is_integer else None, *_marker_fields(marker), reason)
        self._recorder.add_event(event)
        self._n_not_sent += 1
        if reason not in self._reasons_warned_of:
            self._reasons_warned_of.add(reason)
            text = f"Marker {_describe(marker)} got no trigger pulse: {reason}."
            self._notices.warning(Code.TRIGGER_NOT_SENT, text, remedy)

    def record_train(self, train: WrittenTrain | None) -> None:
        """Records a train of the timecode, unless the session has not started."""
        if train is not None and self._clock.span is not None:
            event = TrainWritten(*train.code, train.edges_s, train.took_s)
            self._recorder.add_event(event, train.edges_s[0])
            self.trains.append(train)

    def report_totals(self) -> None:
        """Shows the operator, at the end, how many pulses were and were not sent."""
        if self._n_sent:
            self._notices.info(
                Code.TRIGGERS_SENT,
                f"Pulses sent to the trigger box: {self._n_sent}, at most "
                f"{1000 * self._max_late_s:.1f} ms after their markers.",
            )
        if self._n_not_sent:
            self._notices.warning(
                Code.TRIGGER_NOT_SENT,
                f"Markers that got no trigger pulse: {self._n_not_sent}.",
                "The recording has each as a trigger_not_sent event.",
            )


def _marker_fields(marker: SessionMarker) -> tuple[str, str, str, float]:
    """Returns the fields that name a marker in a trigger's event."""
    return marker.text, marker.site, marker.source, marker.time_s


def _describe(marker: SessionMarker) -> str:
    return f"{quote(marker.text[:MAX_SHOWN])} from {marker.site}"
