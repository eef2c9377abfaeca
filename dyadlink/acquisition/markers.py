"""Takes in the markers that a lab's own programs publish on LSL."""

import contextlib
import hashlib
import math
import socket
import time
from collections.abc import Callable, Container
from typing import Self

import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from dyadlink.acquisition.outlets import BUFFER_MARKERS, SOURCE_ID_PREFIX
from dyadlink.hardware.lsl.driver import CONNECT_S, SEARCH_ROUND_S
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.signals import MAX_MARKER_BYTES, SessionMarker
from dyadlink.sync.session_clock import SessionClock
from dyadlink.text import as_it_looks, fold, quote

STEP_S = 0.1
# A script may date a marker a little back or ahead. One this far out used another clock.
MAX_STAMP_ERROR_S = 60.0
# A stream that has answered no search for this long has closed.
FORGET_S = 5.0
# After this computer has stood still for longer, every stream looks closed until it has answered
# again, while its inlet holds all that it sent meanwhile.
PAUSE_S = 2.0
# LSL needs 0.64 s for a round of clock probes, and starts one every 2 s.
FIRST_CORRECTION_S = 3.0
CORRECT_EVERY_S = 0.5
# Opening an inlet can return before the sender has a queue for it, and what is sent until then
# is lost.
SENDER_QUEUE_S = 0.5


class MarkerSources:
    """Follows the streams that `names` lists or, with none, this computer's marker streams.

    Streams on other computers are taken only by name: they may be another experiment's.
    """

    def __init__(
        self,
        site: str,
        names: tuple[str, ...] | None,
        announce: Callable[[SessionMarker], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._site = site
        self._names = names
        self._announce = announce
        self._clock = clock
        self._notices = notices
        self._resolver = None if names == () else pylsl.ContinuousResolver(forget_after=FORGET_S)
        self._since_s = self._searched_s = now()
        self._woke_s = -math.inf
        self._inlets: dict[str, _Inlet] = {}
        self._passed_over: set[str] = set()
        # Urgent for the sake of the threads that it starts.
        self._worker = Worker("marker search", self._search, notices, STEP_S, urgent=True)
        self.ready = names == ()

    def __enter__(self) -> Self:
        self._worker.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.__exit__()
        for inlet in self._inlets.values():
            inlet.close()
        self._resolver = None

    def _search(self) -> None:
        if self._resolver is None:
            return
        visible = {stream.uid(): stream for stream in self._resolver.results()}
        for uid, stream in visible.items():
            if uid not in self._inlets and self._wanted(stream):
                self._inlets[uid] = _Inlet(stream, self._take, self._clock, self._notices)
        if now() - self._searched_s > PAUSE_S:
            self._woke_s = now()
        self._searched_s = now()
        if now() - self._woke_s > FORGET_S:
            self._close_one_that_has_gone(visible)
        if now() - self._since_s > SEARCH_ROUND_S:
            self.ready = self._all_named_are_there() and all(
                inlet.lost or (inlet.open and now() - inlet.since_s > SENDER_QUEUE_S)
                for inlet in self._inlets.values()
            )

    def _close_one_that_has_gone(self, visible: Container[str]) -> None:
        """Only one, because closing can take half a second, and a new stream must not wait."""
        opening = {inlet.name for inlet in self._inlets.values() if not (inlet.open or inlet.lost)}
        for uid, inlet in self._inlets.items():
            unreachable = inlet.lost and not inlet.open and now() - inlet.since_s > 2 * FORGET_S
            if uid in visible and unreachable:
                self._notices.warning(
                    Code.MARKER_STREAM_UNREACHABLE,
                    f"The marker stream {quote(inlet.name)} does not answer.",
                    "Let TCP and UDP ports 16571 to 16603 through the firewall of the computer "
                    "that sends it.",
                    subject=inlet.name,
                )
            # Until its successor is open, an inlet may be the only one on a restarted sender.
            elif uid in visible or inlet.name in opening or not self._clock.ready:
                continue
            elif sum(other.name == inlet.name for other in self._inlets.values()) == 1:
                self._say_gone(inlet.name)
            self._inlets.pop(uid).close()
            return

    def _say_gone(self, name: str) -> None:
        """A crash looks like a script's ordinary end. A listed stream has an alarm of its own."""
        text = f"The marker stream {quote(name)} has gone."
        if self._clock.span is None or self._names is not None:
            self._notices.info(Code.MARKER_STREAM_GONE, text, subject=name)
        else:
            remedy = "If its program should be running, start it again."
            self._notices.warning(
                Code.MARKER_STREAM_GONE, text, remedy, subject=name, each_time=True
            )

    def _all_named_are_there(self) -> bool:
        present = {as_it_looks(inlet.name) for inlet in self._inlets.values() if not inlet.lost}
        for name in self._names or ():
            if as_it_looks(name) in present:
                self._notices.clear_alarm(Code.MARKER_STREAM_MISSING, subject=name)
            else:
                self._notices.raise_alarm(
                    Code.MARKER_STREAM_MISSING,
                    f"There is no LSL marker stream named {quote(name)}.",
                    "Start the program that sends it, or correct markers in the session file.",
                    subject=name,
                )
        return present >= set(map(as_it_looks, self._names or ()))

    def _wanted(self, stream: pylsl.StreamInfo) -> bool:
        if self._names is not None:
            return as_it_looks(stream.name()) in map(as_it_looks, self._names)
        if stream.source_id().startswith(SOURCE_ID_PREFIX):
            return False
        if fold(stream.type()) not in ("markers", "marker"):
            return False
        if _is_here(stream.hostname()):
            return True
        if stream.name() not in self._passed_over:
            self._passed_over.add(stream.name())
            self._notices.info(
                Code.MARKER_STREAM_IGNORED,
                f"The marker stream {quote(stream.name())} on {stream.hostname()} is not recorded.",
                "To take it in, list it as markers under this site in the session file.",
                subject=stream.name(),
            )
        return False

    def _take(self, source: str, text: str, local_s: float, fingerprint: str) -> None:
        if len(text.encode()) > MAX_MARKER_BYTES:
            self._notices.warning(
                Code.MARKER_TOO_LONG,
                f"A marker from {quote(source)} was longer than the limit of {MAX_MARKER_BYTES} "
                "bytes, and was cut there.",
                "Send shorter markers.",
                subject=source,
            )
            text = text.encode()[:MAX_MARKER_BYTES].decode(errors="ignore")
        origin = source[:256]
        if not self._since_s - MAX_STAMP_ERROR_S < local_s < now() + MAX_STAMP_ERROR_S:
            self._notices.warning(
                Code.MARKER_STREAM_MISTIMED,
                f"Markers from {quote(source)} are not stamped with LSL's clock, so they get the "
                "time at which they came.",
                "Stamp them with local_clock(), or not at all.",
                subject=source,
            )
            origin = f"{origin} (stamped {local_s!r})"
            local_s = now()
        session_s = self._clock.to_session(local_s)
        self._announce(SessionMarker(session_s, text, self._site, origin, fingerprint))


class _Inlet:
    """One marker stream, with a thread that waits on it so that no marker waits for a poll."""

    def __init__(
        self,
        stream: pylsl.StreamInfo,
        take: Callable[[str, str, float, str], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self.name: str = stream.name()
        self._sender = (stream.hostname(), self.name, stream.source_id())
        self._take = take
        self._clock = clock
        # Without recovery, LSL discards what is still queued when the sender closes. With it, this
        # inlet and a new one can both read a restarted sender; the fingerprint sorts that out.
        self._inlet = pylsl.StreamInlet(stream, BUFFER_MARKERS, recover=True)
        self._correction_s = 0.0
        self._corrected_s = 0.0
        self._last: tuple[float, str] | None = None
        self._repeats = 0
        self.open = False
        self.lost = False
        self.since_s = now()
        label = f"marker stream {quote(self.name)}"
        self._worker = Worker(label, self._step, notices, urgent=True).__enter__()

    def close(self) -> None:
        self._worker.__exit__()
        del self._inlet  # at once: until it is destroyed, it searches and holds sockets

    def _step(self) -> None:
        try:
            if not self.open and not self.lost:
                self._open()
            if self.lost or not self._clock.ready:
                time.sleep(STEP_S)
            else:
                self._pull()
        except (LostError, LslTimeoutError):
            self.lost = True

    def _open(self) -> None:
        # A pull that has to fetch the description first waits for ever if the sender has gone.
        self._inlet.info(CONNECT_S)
        self._inlet.open_stream(CONNECT_S)
        try:
            self._correction_s = self._inlet.time_correction(FIRST_CORRECTION_S)
        except LslTimeoutError:
            if not _is_here(self._sender[0]):  # a brief script on this computer shares our clock
                raise
        self.since_s = now()
        self.open = True

    def _pull(self) -> None:
        samples, stamps = self._inlet.pull_chunk(STEP_S, 1, as_numpy=True)
        if len(stamps):
            self._pass_on(float(stamps[0]), "\t".join(map(_text, samples[0])))
        if now() - self._corrected_s >= CORRECT_EVERY_S:
            self._corrected_s = now()
            with contextlib.suppress(LostError, LslTimeoutError):  # the last one still holds
                self._correction_s = self._inlet.time_correction(0.0)

    def _pass_on(self, stamp_s: float, text: str) -> None:
        self._repeats = self._repeats + 1 if self._last == (stamp_s, text) else 0
        self._last = (stamp_s, text)
        identity = repr((self._sender, self._last, self._repeats)).encode()
        fingerprint = hashlib.blake2b(identity, digest_size=12).hexdigest()
        self._take(self.name, text, stamp_s + self._correction_s, fingerprint)


def _is_here(hostname: str) -> bool:
    return fold(hostname) == fold(socket.gethostname())


def _text(value: object) -> str:
    if not isinstance(value, bytes):
        return str(value).removesuffix(".0")
    try:
        return value.decode()
    except UnicodeDecodeError:  # older Windows programs; Latin-1 at least keeps every byte
        return value.decode("latin-1")
