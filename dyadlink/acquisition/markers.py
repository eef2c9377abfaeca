"""Finds the marker streams that a lab's own programs publish on LSL, and receives their markers."""

import contextlib
import math
from collections.abc import Callable, Container, Mapping
from typing import Self

import pylsl

from dyadlink.acquisition.marker_inlet import MarkerInlet, ReceivedMarker
from dyadlink.acquisition.marker_sender import Presence
from dyadlink.hardware.lsl.driver import SEARCH_ROUND_S
from dyadlink.hardware.lsl.marker_streams import (
    CONFIRM_IT,
    LIST_IT,
    guess_note,
    passed_over_note,
    why_not_recorded,
)
from dyadlink.hardware.lsl.resolve import stream_of
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.signals import MAX_MARKER_BYTES, SessionMarker
from dyadlink.sync.session_clock import SessionClock
from dyadlink.text import as_it_looks, quote

SEARCH_EVERY_S = 0.1
# A script may timestamp a marker a little back or ahead. One this far out used another clock.
MAX_TIMESTAMP_ERROR_S = 60.0
# A stream that has answered no search for this long is asked whether it has closed.
FORGET_S = 5.0
# A stream that answers searches, but could not be opened for this long, is behind a firewall.
UNREACHABLE_S = 2 * FORGET_S
# An inlet that has not let go of its ended sender in time may be about to read a restarted one. So
# it stays open until another inlet reads that, or for this long.
LINGER_S = 600.0
# Opening an inlet can return before the sender has a queue for it, and what is sent until then
# is lost.
SENDER_QUEUE_S = 0.5
# A stream's name goes into each of its markers, whose size is limited.
MAX_SOURCE_CHARS = 256
# In the source of a marker that another clock timestamped. This text is stored in recordings, where
# users' scripts may look for it.
STAMPED = " (stamped "


class MarkerSources:
    """Receives the streams that `names` lists or, with None, this computer's marker streams.

    Streams on other computers are received only by name: they may be another experiment's.

    While this context is open, a search thread opens and closes a `MarkerInlet` for each stream.
    Each inlet's own thread calls `on_marker`, with the marker in session time. `ready` says that no
    marker sent from now on will be missed.
    """

    def __init__(
        self,
        site: str,
        names: tuple[str, ...] | None,
        on_marker: Callable[[SessionMarker], None],
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._site = site
        self._names = names
        self._on_marker = on_marker
        self._clock = clock
        self._notices = notices
        self._resolver = None if names == () else pylsl.ContinuousResolver(forget_after=FORGET_S)
        self._created_s = now()
        # By the uid of the stream: its inlet, and what closes that.
        self._inlets: dict[str, MarkerInlet] = {}
        self._inlet_stacks: dict[str, contextlib.ExitStack] = {}
        # By uid: since when a stream has answered no search, and whether that has been reported.
        self._hidden_since_s: dict[str, float] = {}
        self._has_reported_hidden = False
        self._ended_s: dict[str, float] = {}  # by uid: when its end was reported
        # The names of the streams that are passed over, and of those taken on a guess.
        self._ignored: set[str] = set()
        self._guessed: set[str] = set()
        # By name: how far behind the last timestamp was that could not be of LSL's clock.
        self._wrong_lags_s: dict[str, float] = {}
        # Urgent for the sake of the threads that it starts.
        self._worker = Worker(
            "marker search", self._search, notices, SEARCH_EVERY_S, urgent=True, restarts=True
        )
        self._stack = contextlib.ExitStack()
        self.ready = names == ()

    def __enter__(self) -> Self:
        self._stack.callback(self._close_all)
        self._stack.enter_context(self._worker)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _close_all(self) -> None:
        for stack in self._inlet_stacks.values():
            stack.close()
        self._resolver = None

    def _search(self) -> None:
        if self._resolver is None:
            return
        visible = {stream.uid(): stream for stream in self._resolver.results()}
        for uid, stream in visible.items():
            if uid not in self._inlets and self._is_wanted(stream):
                self._open(uid, stream)
        presences = {uid: self._presence(uid, uid in visible) for uid in self._inlets}
        self._close_one_that_has_gone(visible, presences)
        if now() - self._created_s > SEARCH_ROUND_S:
            has_all_named = self._check_named_streams(presences)
            self.ready = has_all_named and all(map(_has_settled, self._inlets.values()))

    def _open(self, uid: str, stream: pylsl.StreamInfo) -> None:
        stack = contextlib.ExitStack()
        inlet = MarkerInlet(stream, self._handle_marker, self._clock, self._notices)
        self._inlets[uid] = stack.enter_context(inlet)
        self._inlet_stacks[uid] = stack

    def _close(self, uid: str) -> None:
        del self._inlets[uid]
        self._hidden_since_s.pop(uid, None)
        self._ended_s.pop(uid, None)
        self._inlet_stacks.pop(uid).close()

    def _presence(self, uid: str, is_visible: bool) -> Presence:
        inlet = self._inlets[uid]
        if is_visible:
            self._hidden_since_s.pop(uid, None)
            inlet.note_visible()
            return Presence.ANSWERS
        presence = inlet.presence()
        if presence is not Presence.ANSWERS:
            self._hidden_since_s.pop(uid, None)
        elif now() - self._hidden_since_s.setdefault(uid, now()) > FORGET_S:
            self._report_hidden(inlet.name)
        return presence

    def _close_one_that_has_gone(
        self, visible: Container[str], presences: Mapping[str, Presence]
    ) -> None:
        """Only one, because closing can take half a second, and a new stream must not wait."""
        for uid, inlet in self._inlets.items():
            if uid in visible:
                if inlet.is_lost and now() - inlet.since_s > UNREACHABLE_S:
                    self._report_unreachable(inlet.name)
                    self._close(uid)
                    return
                continue
            namesakes = [key for key, other in self._inlets.items() if other.name == inlet.name]
            # Until its successor is open, an inlet may be the only one on a restarted sender.
            has_successor = any(
                key in visible and self._inlets[key].is_receiving for key in namesakes
            )
            is_replaced = has_successor and presences[uid] is Presence.SILENT
            has_gone = inlet.is_lost or is_replaced or presences[uid] is Presence.CLOSED
            if any(self._inlets[key].is_opening for key in namesakes if key != uid):
                continue
            # Until session time is known, an inlet still holds its markers.
            if not (has_gone and self._clock.ready):
                self._ended_s.pop(uid, None)  # it may be reading a restarted sender
                continue
            if uid not in self._ended_s:
                self._ended_s[uid] = now()
                if len(namesakes) == 1:
                    self._report_gone(inlet.name)
            has_lingered = now() - self._ended_s[uid] > LINGER_S
            if inlet.is_lost or inlet.has_let_go or has_successor or has_lingered:
                self._close(uid)
                return

    def _report_hidden(self, name: str) -> None:
        if not self._has_reported_hidden:
            self._has_reported_hidden = True
            self._notices.info(
                Code.LSL_SEARCH_BLOCKED,
                f"The marker stream {quote(name)} is still recorded, but LSL's searches do not "
                "reach it, so a stream that starts now would not be found.",
                "Let UDP ports 16571 to 16603 through the firewall.",
                subject=name,
            )

    def _report_unreachable(self, name: str) -> None:
        self._notices.warning(
            Code.MARKER_STREAM_UNREACHABLE,
            f"The marker stream {quote(name)} does not answer.",
            "Let TCP and UDP ports 16571 to 16603 through the firewall of the computer that sends "
            "it.",
            subject=name,
        )

    def _report_gone(self, name: str) -> None:
        """A crash looks like a script's ordinary end. A listed stream has an alarm of its own."""
        text = f"The marker stream {quote(name)} has ended."
        self._notices.info(Code.MARKER_STREAM_GONE, text, subject=name)

    def _check_named_streams(self, presences: Mapping[str, Presence]) -> bool:
        """Keeps an alarm active for each listed stream that is missing. Returns if none is."""
        present = {
            as_it_looks(inlet.name)
            for uid, inlet in self._inlets.items()
            if not inlet.is_lost and presences[uid] is Presence.ANSWERS
        }
        has_all = True
        for name in self._names or ():
            if as_it_looks(name) in present:
                self._notices.clear_alarm(Code.MARKER_STREAM_MISSING, subject=name)
                continue
            has_all = False
            self._notices.raise_alarm(
                Code.MARKER_STREAM_MISSING,
                f"There is no LSL marker stream named {quote(name)}.",
                "Start the program that sends it, or correct markers in the session file.",
                subject=name,
            )
        return has_all

    def _is_wanted(self, stream: pylsl.StreamInfo) -> bool:
        header = stream_of(stream)
        note = passed_over_note(header, self._names)
        if note and header.name not in self._ignored:
            self._ignored.add(header.name)
            self._notices.info(Code.MARKER_STREAM_IGNORED, note, LIST_IT, subject=header.name)
        guess = guess_note(header, self._names)
        if guess and header.name not in self._guessed:
            self._guessed.add(header.name)
            self._notices.info(Code.MARKER_STREAM_GUESSED, guess, CONFIRM_IT, subject=header.name)
        return why_not_recorded(header, self._names) is None

    def _handle_marker(self, marker: ReceivedMarker) -> None:
        """Checks a marker's size and time, and passes it on. The inlets' threads call this."""
        stream, text, local_s, fingerprint = marker
        if len(text.encode()) > MAX_MARKER_BYTES:
            self._notices.warning(
                Code.MARKER_TOO_LONG,
                f"A marker from {quote(stream)} was longer than the limit of {MAX_MARKER_BYTES} "
                "bytes, and was cut there.",
                "Send shorter markers.",
                subject=stream,
            )
            text = text.encode()[:MAX_MARKER_BYTES].decode(errors="ignore")
        source = stream[:MAX_SOURCE_CHARS]
        if self._is_mistimed(stream, local_s):
            self._notices.warning(
                Code.MARKER_STREAM_MISTIMED,
                f"Markers from {quote(stream)} are not timestamped with LSL's clock, so they get "
                "the time at which they arrived.",
                "Timestamp them with local_clock(), or not at all.",
                subject=stream,
            )
            source = f"{source}{STAMPED}{local_s!r})"
            local_s = now()
        session_s = self._clock.to_session(local_s)
        is_guessed = stream in self._guessed
        self._on_marker(SessionMarker(session_s, text, self._site, source, fingerprint, is_guessed))

    def _is_mistimed(self, stream: str, local_s: float) -> bool:
        """Returns whether a timestamp is of another clock than LSL's.

        A clock that runs behind reaches the session's times in the end. Its lag gives it away.
        """
        lag_s = now() - local_s
        is_possible = self._created_s - MAX_TIMESTAMP_ERROR_S < local_s
        is_possible = is_possible and lag_s > -MAX_TIMESTAMP_ERROR_S
        if not is_possible:
            self._wrong_lags_s[stream] = lag_s
        wrong_lag_s = self._wrong_lags_s.get(stream, math.inf)
        return not is_possible or abs(lag_s - wrong_lag_s) < MAX_TIMESTAMP_ERROR_S / 2


def stream_name(marker: SessionMarker) -> str:
    """Returns the name of the stream or amplifier that a marker came from."""
    return marker.source.partition(STAMPED)[0]


def _has_settled(inlet: MarkerInlet) -> bool:
    """Returns whether there is nothing more to wait for: the inlet receives, or has failed."""
    return inlet.is_lost or (inlet.has_opened and now() - inlet.since_s > SENDER_QUEUE_S)
