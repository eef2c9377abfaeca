"""What a site does with a marker or a control, whichever site it came from."""

from collections import OrderedDict, deque
from collections.abc import Callable

from dyadlink.acquisition.outlets import MarkerOutlet
from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.signals import SessionMarker
from dyadlink.streaming.audio.routing import Routing
from dyadlink.streaming.messages import Control, SessionEvent
from dyadlink.sync.session_clock import SessionClock
from dyadlink.text import quote

# Two copies of one marker come within an outage of each other.
REMEMBERED = 100_000
# A stimulus that is later than this would fall into another trial.
MAX_PLAY_LATE_S = 1.0


class EventDispatcher:
    """`take` is called from the link's thread, so that a marker is on LSL with no further wait."""

    def __init__(
        self,
        session: Session,
        site: str,
        recorder: Recorder,
        to_audio: Callable[[Control], None],
        to_box: Callable[[SessionEvent], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._recorder = recorder
        self._to_audio = to_audio
        self._to_box = to_box
        self._clock = clock
        self._notices = notices
        self._outlet = MarkerOutlet(f"{site} markers")
        self._seen: OrderedDict[str, None] = OrderedDict()
        self._routing = Routing(session)
        self.for_the_engine: deque[SessionMarker] = deque(maxlen=REMEMBERED)
        self.markers = 0

    def take(self, item: SessionEvent) -> None:
        if isinstance(item, SessionMarker):
            self._take_marker(item)
            return
        try:
            control = self._routing.validate(item)
        except DyadlinkError as error:
            self._notices.warning(
                Code.CONTROL_IGNORED, f"A control from another site was ignored: {error}"
            )
            return
        if control.action != "play":
            self._routing.apply(control)
        elif (late_s := self._clock.to_session(now()) - control.time_s) > MAX_PLAY_LATE_S:
            self._notices.warning(
                Code.STIMULUS_NOT_PLAYED,
                f"Stimulus {quote(control.subject)} was not played here, because word of it came "
                f"{late_s:.0f} s late.",
                "Play it again now that the link is back.",
                subject=control.subject,
            )
            return
        self._to_audio(control)
        self._to_box(control)

    def take_cue(self, marker: SessionMarker) -> None:
        """A protocol's marker, whose pulse went ahead. One from before we joined is history."""
        span = self._clock.span
        self._keep(marker, is_news=span is not None and marker.time_s >= span.joined_s)

    @property
    def controls(self) -> list[Control]:
        """Those in force."""
        return list(self._routing.controls.values())

    def _take_marker(self, marker: SessionMarker) -> None:
        if marker.fingerprint:
            if marker.fingerprint in self._seen:
                return
            self._seen[marker.fingerprint] = None
            if len(self._seen) > REMEMBERED:
                self._seen.popitem(last=False)
        self._to_box(marker)
        self._keep(marker)

    def _keep(self, marker: SessionMarker, is_news: bool = True) -> None:
        if is_news:
            self._outlet.push(marker.text, self._clock.to_local(marker.time_s))
        self._recorder.add_marker(marker)
        self.for_the_engine.append(marker)
        self.markers += 1
