"""Reads one LSL marker stream, in a thread of its own."""

import contextlib
import hashlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple, Self

import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from dyadlink.acquisition.marker_sender import MarkerSender, Presence
from dyadlink.acquisition.outlets import BUFFER_MARKERS
from dyadlink.hardware.lsl.driver import CONNECT_S
from dyadlink.hardware.lsl.marker_streams import MarkerDecoder
from dyadlink.hardware.lsl.resolve import is_this_computer, text_of
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import BackgroundJob, Worker
from dyadlink.sync.session_clock import SessionClock
from dyadlink.text import quote

# The longest that the thread blocks, and so the longest that it takes to stop.
WAIT_S = 0.1
# LSL needs 0.64 s for a round of clock probes, and starts one every 2 s.
FIRST_CORRECTION_S = 3.0
CORRECT_EVERY_S = 0.5
# How often a sender that answers no search is asked directly.
ASK_EVERY_S = 2.0
# A sender that never pauses cannot keep its inlet from closing for longer.
MAX_CLOSING_S = 0.5
# After this long with no marker, all that a closed sender sent has reached LSL's queue.
LAST_MARKERS_S = 0.3
# LSL searches for this long before it lets an inlet follow a restarted sender.
LSL_RECOVERY_S = 1.0
RETRY_S = 0.5


class ReceivedMarker(NamedTuple):
    """A marker as it came from LSL, timestamped in this computer's clock."""

    stream: str
    text: str
    local_s: float
    # The same in every inlet that receives this marker, at any site.
    fingerprint: str


class MarkerInlet:
    """An LSL inlet with a thread that blocks on it, so that no marker waits for a poll.

    That thread runs while this context is open, and calls `on_marker`. It leaves the markers in
    LSL's buffer until session time is known. Other threads may read the attributes.

    An inlet without recovery discards its queue when its sender closes. One with recovery follows
    a restarted sender, which takes it for its reader, and sends; if the inlet is closed just then,
    those markers are lost. So this one recovers, but lets go of a closed sender before LSL can
    find the next.
    """

    def __init__(
        self,
        stream: pylsl.StreamInfo,
        on_marker: Callable[[ReceivedMarker], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self.name: str = text_of(stream.name)
        self._hostname: str = text_of(stream.hostname)
        self._source_id: str = text_of(stream.source_id)
        self._decoder = MarkerDecoder(stream.nominal_srate())
        self._on_marker = on_marker
        self._clock = clock
        self._sender = MarkerSender(stream)
        self._stream = stream
        self._inlet: pylsl.StreamInlet | None = None
        # When the sender was last seen not to have hung up, and first seen to have done so.
        self._connected_s = -math.inf
        self._hung_up_s = math.inf
        self._failed_s = -math.inf  # of the last try to connect
        self._asking: BackgroundJob | None = None
        self._asked_s = -math.inf
        self._presence = Presence.ANSWERS
        self._correction_s = 0.0  # LSL's, from the sender's clock to ours
        self._corrected_at_s = 0.0
        # The last timestamp and text, and how often exactly that marker has been repeated.
        self._last: tuple[float, str] | None = None
        self._n_repeats = 0
        self._received_s = -math.inf  # of the last marker
        self.has_opened = False
        self.is_lost = False
        self.has_let_go = False  # of a sender that has closed
        self.since_s = now()  # when it was made, or last opened or disconnected
        self._worker = Worker(
            f"marker stream {quote(self.name)}", self._step, notices, urgent=True, restarts=True
        )
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(self._worker)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._forward_queued()
        self._disconnect()

    @property
    def is_opening(self) -> bool:
        return not (self.has_opened or self.is_lost or self.has_let_go)

    @property
    def is_receiving(self) -> bool:
        """Whether it is open on a sender that has not been seen to hang up."""
        return self._inlet is not None and self._hung_up_s == math.inf

    def presence(self) -> Presence:
        """Returns the sender's last answer, and asks it again now and then. It does not wait."""
        is_asking = self._asking is not None and not self._asking.wait(0)
        if not is_asking and now() - self._asked_s > ASK_EVERY_S:
            self._asked_s = now()
            self._asking = BackgroundJob("question to a marker stream", self._ask)
        # A firewall can stop new connections, and leave the inlet's own alone.
        return Presence.ANSWERS if now() - self._received_s < ASK_EVERY_S else self._presence

    def note_visible(self) -> None:
        """Tells the inlet that its sender has answered a search."""
        self._presence = Presence.ANSWERS

    def _ask(self) -> None:
        self._presence = self._sender.ask()

    def _step(self) -> None:
        if self._inlet is None and not self.has_let_go:
            self._try_to_connect()
        if self._inlet is not None and self._clock.ready:
            self._read(self._inlet)
        else:
            time.sleep(WAIT_S)

    def _try_to_connect(self) -> None:
        """Opens an LSL inlet: at first, and again if the sender has hung up but is still there."""
        if now() - self._failed_s < RETRY_S:
            return
        if is_this_computer(self._hostname):
            self._sender.look_on_loopback()
        presence = self._sender.ask()
        if presence is Presence.CLOSED:
            self.has_let_go = True
            return
        if presence is Presence.ANSWERS:
            with contextlib.suppress(LostError, LslTimeoutError):
                self._connect()
        self.is_lost = self._inlet is None
        if self.is_lost:
            self._failed_s = now()

    def _connect(self) -> None:
        self._hung_up_s = math.inf
        self._connected_s = now()
        inlet = pylsl.StreamInlet(self._stream, BUFFER_MARKERS, recover=True)
        # A pull that has to fetch the description first waits for ever if the sender has gone.
        inlet.info(CONNECT_S)
        inlet.open_stream(CONNECT_S)
        try:
            self._correction_s = inlet.time_correction(FIRST_CORRECTION_S)
        except LslTimeoutError:
            # A brief script may be gone already. On this computer, it shares our clock anyway.
            if not is_this_computer(self._hostname):
                raise
        self._sender.watch()
        self._inlet = inlet
        self.since_s = now()
        self.has_opened = True

    def _read(self, inlet: pylsl.StreamInlet) -> None:
        try:
            self._pull(inlet)
        except LostError:  # LSL recovers no stream that lacks a source id
            self._disconnect()
            return
        if self._is_time_to_let_go(inlet):
            self._disconnect()

    def _disconnect(self) -> None:
        self._inlet = None  # which destroys it: until then it searches and holds sockets
        self._sender.stop_watching()
        self.since_s = now()

    def _is_time_to_let_go(self, inlet: pylsl.StreamInlet) -> bool:
        """Returns whether the sender has hung up, all is read, and LSL cannot have recovered yet.

        An inlet that misses that moment stays open, and may read a restarted sender beside a new
        one. The fingerprint sorts that out.
        """
        checked_s = now()
        if not self._sender.has_hung_up():
            self._connected_s = checked_s
            return False
        self._hung_up_s = min(self._hung_up_s, checked_s)
        quiet_s = checked_s - max(self._hung_up_s, self._received_s)
        has_all = quiet_s > LAST_MARKERS_S and not inlet.samples_available()
        return has_all and now() - self._connected_s < LSL_RECOVERY_S

    def _forward_queued(self) -> None:
        """Reads on until no marker is waiting, and none has come for a moment."""
        if self._inlet is None or not self._clock.ready:
            return
        until_s = now() + MAX_CLOSING_S
        with contextlib.suppress(LostError, LslTimeoutError):
            while now() < until_s:
                is_quiet = now() - self._received_s > WAIT_S
                if is_quiet and not self._inlet.samples_available():
                    return
                self._pull_one(self._inlet)

    def _pull_one(self, inlet: pylsl.StreamInlet) -> None:
        samples, timestamps_s = inlet.pull_chunk(WAIT_S, 1, as_numpy=True)
        if len(timestamps_s):
            self._received_s = now()
            for marker in self._decoder.add(float(timestamps_s[0]), samples[0]):
                self._forward(marker.timestamp_s, marker.text)

    def _pull(self, inlet: pylsl.StreamInlet) -> None:
        self._pull_one(inlet)
        if now() - self._corrected_at_s >= CORRECT_EVERY_S:
            self._corrected_at_s = now()
            with contextlib.suppress(LostError, LslTimeoutError):  # the last one still holds
                self._correction_s = inlet.time_correction(0.0)

    def _forward(self, timestamp_s: float, text: str) -> None:
        marker = (timestamp_s, text)
        self._n_repeats = self._n_repeats + 1 if marker == self._last else 0
        self._last = marker
        # Sites compare fingerprints, so every version must make them from exactly this text.
        sender = (self._hostname, self.name, self._source_id)
        identity = repr((sender, marker, self._n_repeats)).encode()
        fingerprint = hashlib.blake2b(identity, digest_size=12).hexdigest()
        local_s = timestamp_s + self._correction_s
        self._on_marker(ReceivedMarker(self.name, text, local_s, fingerprint))
