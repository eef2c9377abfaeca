"""What a site does with a marker or a control, whichever site it came from."""

from collections import OrderedDict
from collections.abc import Callable

from dyadlink.acquisition.outlets import MarkerOutlet
from dyadlink.config import Session
from dyadlink.errors import DyadlinkError, Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.signals import Marker
from dyadlink.streaming.messages import Announcement, Control
from dyadlink.streaming.routing import Routing
from dyadlink.sync.session import SessionClock

# Two copies of one marker come within an outage of each other.
REMEMBERED = 100_000


class Announcements:
    """`take` is called from the link's thread, so that a marker is on LSL with no further wait."""

    def __init__(
        self,
        session: Session,
        site: str,
        recorder: Recorder,
        to_audio: Callable[[Control], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._recorder, self._to_audio = recorder, to_audio
        self._clock, self._notices = clock, notices
        self._outlet = MarkerOutlet(f"{site} markers")
        self._seen: OrderedDict[str, None] = OrderedDict()
        self.routing = Routing(session)
        self.markers = 0

    def take(self, item: Announcement) -> None:
        if isinstance(item, Marker):
            self._take_marker(item)
            return
        try:
            control = self.routing.checked(item)
        except DyadlinkError as error:
            self._notices.warn(f"A control from another site was ignored: {error}")
            return
        if control.action != "play":
            self.routing.apply(control)
        self._to_audio(control)

    def _take_marker(self, marker: Marker) -> None:
        if marker.fingerprint:
            if marker.fingerprint in self._seen:
                return
            self._seen[marker.fingerprint] = None
            if len(self._seen) > REMEMBERED:
                self._seen.popitem(last=False)
        self._outlet.push(marker.text, self._clock.to_local(marker.time_s))
        self._recorder.marker(marker)
        self.markers += 1
