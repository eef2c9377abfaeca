"""Keeps a pulse that comes back as a marker from getting a pulse of its own.

An amplifier's connector publishes its trigger input as markers. One such marker looks like a
script's, so each stream is judged by what it does:

- A stream that sends a code just after another source's marker gave a box that code echoes.
- A stream that does not send back the pulse of its own marker is independent.
- A stream that has only ever followed its own pulses is a train of equal markers, or a loop. One of
  its pulses is held back: a train goes on meanwhile, and a loop does not.
- Whatever a stream has been, and whatever its codes, a long row of markers that each follow its
  last pulse gets that test too. So a loop through a new or a miswired cable ends as well.

Every site has every marker and every box's rules, so it knows the other boxes' pulses too.
"""

import enum
import math
import re
from collections import deque
from collections.abc import Set
from dataclasses import dataclass, field

from dyadlink.acquisition.markers import stream_name
from dyadlink.acquisition.trigger_markers import ECHO_FROM_S, ECHO_UNTIL_S
from dyadlink.config import Session
from dyadlink.config.amplifiers import LslAmplifier
from dyadlink.config.triggers import timecode_bit
from dyadlink.notices import Code, Notices
from dyadlink.signals import SessionMarker
from dyadlink.site.triggers.codes import TriggerCodes, is_from_amplifier
from dyadlink.site.triggers.log import MAX_RECENT_WRITES
from dyadlink.streaming.messages import SessionEvent
from dyadlink.text import quote

# Connectors that publish their trigger input by default. They are taken to echo from the start.
CONNECTORS = re.compile("actichamp|liveamp|brainamp|eego|triggerbox", re.IGNORECASE)
# A trigger word as they write it: "5", "5.0", or BrainVision's "S  5".
WORD = re.compile(r"\s*(?:S\s*)?(\d{1,9})(?:\.0*)?\s*", re.ASCII)
# Most echoes come within this time, and few trains are so fast.
QUICK_S = 0.1
# A stream follows this many of its own pulses in a row before one is held back.
MAX_QUICK_REPEATS = 8
MAX_SLOW_REPEATS = 100
# In a row of any stream, a marker this soon after a pulse is as a cable gives it, and few scripts.
TIGHT_S = 0.015
# So many markers of such a row, or of a slower one, pass before one is held back.
MAX_TIGHT_ROW = 25
MAX_ROW = 500
# Each time that a stream passes the test, its rows may be this many times as long.
ROW_FACTOR = 10
# What a connector adds to its amplifier's name, for the stream of its markers.
CONNECTOR_SUFFIX = re.compile(r"[-_ ]?(marker|event|trigger)s?$", re.IGNORECASE)
# Another site can make up any number of names.
MAX_STREAMS = 1000


class _StreamRole(enum.Enum):
    """What a stream has shown itself to be."""

    UNKNOWN = enum.auto()
    ECHOING = enum.auto()
    INDEPENDENT = enum.auto()
    # It was independent, and then followed another's pulse: by chance, or through a new cable.
    DOUBTED = enum.auto()


@dataclass
class _WatchedStream:
    """A source of markers. `n_repeats` counts the pulses of its own that it followed in a row.

    `n_in_row` counts its markers that followed its last pulse, at `written_s`, with any code.
    `row_factor` scales their limit.
    """

    name: str
    role: _StreamRole
    n_repeats: int = 0
    n_in_row: int = 0
    row_factor: int = 1
    written_s: float = -math.inf
    n_echoes: int = 0
    last_word: int | None = None


@dataclass(eq=False)
class _RecentPulse:
    """The code that each site's box has for one event, and when it is due and written.

    With `is_test`, it was held back and its stream fell silent. Any quick answer is its echo.
    """

    codes: dict[str, float]
    stream: _WatchedStream | None
    due_s: float
    written_s: float
    repeated_by: set[str] = field(default_factory=set)
    is_test: bool = False


@dataclass(frozen=True)
class TimedEvent:
    """An event with its own time and that of its arrival, both local."""

    event: SessionEvent
    time_s: float
    arrived_s: float


class EchoFilter:
    """Passes on the events that are no echoes. It belongs to one thread, and times are local."""

    def __init__(self, session: Session, notices: Notices) -> None:
        self._session = session
        self._notices = notices
        self._boxes: dict[str, TriggerCodes] = {}
        self._timecode_mask = 0
        for name, site in session.sites.items():
            if site.trigger_box:
                self._boxes[name] = TriggerCodes(session, name)
                bit = timecode_bit(site.trigger_box, site.timecode)
                self._timecode_mask |= 0 if bit is None else 1 << bit
        self._amplifier_streams = {
            amplifier.name
            for site in session.sites.values()
            for amplifier in site.amplifiers.values()
            if isinstance(amplifier, LslAmplifier)
        }
        # By name alone, since two sites on one network can both read a stream.
        self._streams: dict[str, _WatchedStream] = {}
        self._pulses: deque[_RecentPulse] = deque(maxlen=MAX_RECENT_WRITES)
        self._held: dict[str, TimedEvent] = {}

    def add(self, timed: TimedEvent, wait_s: float = 0.0) -> list[TimedEvent]:
        """Returns the events that may have a pulse now. One would wait `wait_s` for the box."""
        self._forget_pulses(timed.arrived_s)
        stream = self._stream_of(timed.event)
        if stream is None:
            return [self._pass(timed, None, wait_s)]
        if stream.name in self._held and self._sendable_codes(timed.event):
            held = self._held.pop(stream.name)
            stream.role = _StreamRole.INDEPENDENT
            stream.row_factor *= ROW_FACTOR
            late = TimedEvent(held.event, held.time_s, timed.arrived_s)
            self._report_held(stream, timed.arrived_s - held.arrived_s)
            return [self._pass(late, stream, wait_s), self._pass(timed, stream, wait_s)]
        return self._judge(timed, stream, wait_s)

    def release(self, now_s: float, is_end: bool = False) -> list[TimedEvent]:
        """Returns the held events after which their streams fell silent, as a loop does."""
        released = []
        for name, held in list(self._held.items()):
            if is_end or now_s - held.arrived_s > ECHO_UNTIL_S:
                del self._held[name]
                stream = self._streams[name]
                stream.role = _StreamRole.ECHOING  # unless this pulse does not come back
                self._report_held(stream, now_s - held.arrived_s)
                late = TimedEvent(held.event, held.time_s, now_s)
                released.append(self._pass(late, stream, 0.0, is_test=True))
        return released

    def _stream_of(self, event: SessionEvent) -> _WatchedStream | None:
        """Returns None for what no cable can bring back: commands, cues and stimuli."""
        if not isinstance(event, SessionMarker):
            return None
        if not event.fingerprint and not is_from_amplifier(self._session, event):
            return None
        name = stream_name(event)
        if name not in self._streams and len(self._streams) < MAX_STREAMS:
            role = _StreamRole.ECHOING if self._is_named_as_connector(name) else _StreamRole.UNKNOWN
            self._streams[name] = _WatchedStream(name, role)
        return self._streams.get(name)

    def _is_named_as_connector(self, name: str) -> bool:
        amplifier, n_suffixes = CONNECTOR_SUFFIX.subn("", name)
        is_an_amplifiers = bool(n_suffixes) and amplifier in self._amplifier_streams
        return is_an_amplifiers or bool(CONNECTORS.search(name))

    def _judge(self, timed: TimedEvent, stream: _WatchedStream, wait_s: float) -> list[TimedEvent]:
        marker = timed.event
        assert isinstance(marker, SessionMarker)
        match = WORD.fullmatch(marker.text)
        word = int(match[1]) if match else None
        if self._is_no_new_code(stream, word):
            return []
        codes = set(self._codes_of(marker).values())
        if not codes:
            return []
        words = codes if word is None else {word, word & ~self._timecode_mask}
        pulse = self._repeated_pulse(timed, stream, marker.site, words)
        is_unknown = stream.role is _StreamRole.UNKNOWN
        # A word with no pulse, such as the 0 at a pulse's end, is no part of a row.
        gets_pulse = bool(self._sendable_codes(marker))
        if pulse is None:
            stream.n_repeats = 0 if gets_pulse else stream.n_repeats
        elif stream.role is _StreamRole.ECHOING or (is_unknown and pulse.stream is not stream):
            self._report_echo(stream)
            return []
        elif pulse.stream is not stream:
            stream.role = _StreamRole.DOUBTED
        elif gets_pulse and self._may_be_a_loop(timed, stream, pulse):
            self._held[stream.name] = timed
            return []
        if gets_pulse and self._ends_a_long_row(timed, stream, repeats_a_code=pulse is not None):
            self._held[stream.name] = timed
            return []
        return [self._pass(timed, stream, wait_s)]

    def _is_no_new_code(self, stream: _WatchedStream, word: int | None) -> bool:
        """Whether an echoing stream only tells of a pulse's end, or of the timecode's edge."""
        last_word = stream.last_word
        stream.last_word = word
        if stream.role is not _StreamRole.ECHOING or word is None:
            return False
        changed = word ^ (last_word or 0)
        is_timecode_edge = bool(changed) and not changed & ~self._timecode_mask
        return is_timecode_edge or not word & ~self._timecode_mask

    def _repeated_pulse(
        self, timed: TimedEvent, stream: _WatchedStream, site: str, words: Set[float]
    ) -> _RecentPulse | None:
        """Returns the pulse that a marker can be the echo of, and notes that it has had one."""
        is_echoing = stream.role is _StreamRole.ECHOING
        found = None
        for pulse in self._pulses:
            if not pulse.due_s + ECHO_FROM_S <= timed.time_s <= pulse.written_s + ECHO_UNTIL_S:
                continue
            # Two labs' scripts often send one code at once, so the other lab's box is no evidence.
            is_anywhere = is_echoing or pulse.stream is stream
            codes = pulse.codes.values() if is_anywhere else [pulse.codes.get(site)]
            is_tested = pulse.is_test and pulse.stream is stream
            is_answer = is_tested and timed.time_s - pulse.written_s < QUICK_S
            if words.isdisjoint(codes) and not is_answer:
                continue
            if stream.name not in pulse.repeated_by:
                pulse.repeated_by.add(stream.name)
                return pulse
            if is_echoing and CONNECTORS.search(stream.name):
                found = pulse  # two amplifiers' connectors can have one name
        return found

    def _may_be_a_loop(
        self, timed: TimedEvent, stream: _WatchedStream, pulse: _RecentPulse
    ) -> bool:
        if stream.role is _StreamRole.INDEPENDENT:
            return False
        stream.n_repeats = stream.n_repeats + 1 if timed.arrived_s > pulse.written_s else 0
        is_quick = timed.time_s - pulse.written_s < QUICK_S
        return stream.n_repeats > (MAX_QUICK_REPEATS if is_quick else MAX_SLOW_REPEATS)

    def _ends_a_long_row(
        self, timed: TimedEvent, stream: _WatchedStream, repeats_a_code: bool
    ) -> bool:
        after_s = timed.time_s - stream.written_s
        follows = timed.arrived_s > stream.written_s and (repeats_a_code or after_s < QUICK_S)
        stream.n_in_row = stream.n_in_row + 1 if follows else 0
        limit = MAX_TIGHT_ROW if after_s < TIGHT_S else MAX_ROW
        return stream.n_in_row > stream.row_factor * limit

    def _codes_of(self, event: SessionEvent) -> dict[str, float]:
        coded = {site: box.code_for(event) for site, box in self._boxes.items()}
        return {site: one.code for site, one in coded.items() if one}

    def _sendable_codes(self, event: SessionEvent) -> dict[str, float]:
        return {
            site: code
            for site, code in self._codes_of(event).items()
            if not self._boxes[site].why_unsendable(code)
        }

    def _pass(
        self, timed: TimedEvent, stream: _WatchedStream | None, wait_s: float, is_test: bool = False
    ) -> TimedEvent:
        if codes := self._sendable_codes(timed.event):
            due_s = max(timed.time_s, timed.arrived_s)
            self._pulses.append(_RecentPulse(codes, stream, due_s, due_s + wait_s, is_test=is_test))
            if stream:
                stream.written_s = due_s + wait_s
        return timed

    def _forget_pulses(self, now_s: float) -> None:
        """An echo's marker may take as long again to arrive as its timestamp may lag."""
        for pulse in list(self._pulses):
            if now_s - pulse.written_s > 2 * ECHO_UNTIL_S:
                self._pulses.remove(pulse)
                stream = pulse.stream
                if stream and stream.name not in pulse.repeated_by:
                    stream.row_factor *= ROW_FACTOR if pulse.is_test else 1
                    self._clear(stream)

    def _clear(self, stream: _WatchedStream) -> None:
        if CONNECTORS.search(stream.name):
            return
        stream.role = _StreamRole.INDEPENDENT
        if stream.n_echoes:
            self._notices.warning(
                Code.TRIGGER_NOT_SENT,
                f"Markers from {quote(stream.name)} that were taken for echoes of the trigger box, "
                f"and got no pulse: {stream.n_echoes}.",
                "Take their times from the markers.",
                subject=stream.name,
            )
        stream.n_echoes = 0

    def _report_echo(self, stream: _WatchedStream) -> None:
        stream.role = _StreamRole.ECHOING
        stream.n_echoes += 1
        if stream.n_echoes == 1:
            self._notices.info(
                Code.TRIGGER_ECHO,
                f"The stream {quote(stream.name)} repeats the codes of a trigger box. The repeats "
                "are recorded as markers, and get no pulse.",
                "If it is a script, give it codes that no other source sends.",
                subject=stream.name,
            )

    def _report_held(self, stream: _WatchedStream, held_s: float) -> None:
        stream.n_repeats = 0
        stream.n_in_row = 0
        self._notices.warning(
            Code.TRIGGER_DELAYED,
            f"One pulse for {quote(stream.name)} was held for {1000 * held_s:.0f} ms, to tell its "
            "row of markers from a feedback loop.",
            "The marker has its true time.",
            subject=stream.name,
        )
