"""Reads one LSL marker stream, in a thread of its own."""

import contextlib
import hashlib
import math
import socket
import time
from collections.abc import Callable
from typing import NamedTuple, Self

import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from dyadlink.acquisition.marker_sender import MarkerSender, Presence
from dyadlink.acquisition.outlets import BUFFER_MARKERS
from dyadlink.hardware.lsl.driver import CONNECT_S
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import BackgroundJob, Worker
from dyadlink.sync.session_clock import SessionClock
from dyadlink.text import fold, quote

# The longest that the thread blocks, and so the longest that it takes to stop.
WAIT_S = 0.1
# LSL needs 0.64 s for a round of clock probes, and starts one every 2 s.
FIRST_CORRECTION_S = 3.0
CORRECT_EVERY_S = 0.5
# How often a sender that answers no search is asked directly.
ASK_EVERY_S = 2.0
# A sender that never pauses cannot keep its inlet from closing for longer.
MAX_CLOSING_S = 0.5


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
    """

    def __init__(
        self,
        stream: pylsl.StreamInfo,
        on_marker: Callable[[ReceivedMarker], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self.name: str = stream.name()
        self._hostname: str = stream.hostname()
        self._source_id: str = stream.source_id()
        self._on_marker = on_marker
        self._clock = clock
        self._sender = MarkerSender(stream)
        # Without recovery, LSL discards what is still queued when the sender closes. With it, this
        # inlet and a new one can both read a restarted sender; the fingerprint sorts that out.
        self._inlet = pylsl.StreamInlet(stream, BUFFER_MARKERS, recover=True)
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
        self.since_s = now()  # when it opened or, until then, when it was made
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
        del self._inlet  # at once: until it is destroyed, it searches and holds sockets

    @property
    def is_opening(self) -> bool:
        return not self.has_opened and not self.is_lost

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
        try:
            if self.is_opening:
                self._open()
            if self.is_lost or not self._clock.ready:
                time.sleep(WAIT_S)
            else:
                self._pull()
        except (LostError, LslTimeoutError):
            self.is_lost = True

    def _open(self) -> None:
        if is_this_computer(self._hostname):
            self._sender.look_on_loopback()
        # A pull that has to fetch the description first waits for ever if the sender has gone.
        self._inlet.info(CONNECT_S)
        self._inlet.open_stream(CONNECT_S)
        try:
            self._correction_s = self._inlet.time_correction(FIRST_CORRECTION_S)
        except LslTimeoutError:
            # A brief script may be gone already. On this computer, it shares our clock anyway.
            if not is_this_computer(self._hostname):
                raise
        self.since_s = now()
        self.has_opened = True

    def _forward_queued(self) -> None:
        """Reads on until no marker is waiting, and none has come for a moment.

        An inlet can reach a restarted sender just as it is closed, and be its only reader.
        """
        if not (self.has_opened and self._clock.ready):
            return
        until_s = now() + MAX_CLOSING_S
        with contextlib.suppress(LostError, LslTimeoutError):
            while now() < until_s:
                is_quiet = now() - self._received_s > WAIT_S
                if is_quiet and not self._inlet.samples_available():
                    return
                self._pull_one()

    def _pull_one(self) -> None:
        samples, timestamps_s = self._inlet.pull_chunk(WAIT_S, 1, as_numpy=True)
        if len(timestamps_s):
            self._received_s = now()
            self._forward(float(timestamps_s[0]), "\t".join(map(_to_text, samples[0])))

    def _pull(self) -> None:
        self._pull_one()
        if now() - self._corrected_at_s >= CORRECT_EVERY_S:
            self._corrected_at_s = now()
            with contextlib.suppress(LostError, LslTimeoutError):  # the last one still holds
                self._correction_s = self._inlet.time_correction(0.0)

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


def is_this_computer(hostname: str) -> bool:
    return fold(hostname) == fold(socket.gethostname())


def _to_text(value: object) -> str:
    if not isinstance(value, bytes):
        return str(value).removesuffix(".0")
    try:
        return value.decode()
    except UnicodeDecodeError:  # older Windows programs; Latin-1 at least keeps every byte
        return value.decode("latin-1")
