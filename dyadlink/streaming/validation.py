"""Checks what a peer sends, beyond its types, before it reaches our memory, disk or operator.

Whatever is recorded or shown has a rate limit, by a token bucket. Markers over theirs stay
unacknowledged, and so come again later. A `State` over its limit is replaced by the last one.
"""

import math

from dyadlink.notices import Code, Notice, Notices
from dyadlink.signals import MAX_MARKER_BYTES, SessionMarker
from dyadlink.streaming.messages import EventBatch, Hello, Message, Pong, SessionEvent, State
from dyadlink.streaming.transport.token_bucket import TokenBucket

# About 700 short markers a second, and 25,000 at once. That is half the disk space of an audio
# track.
MARKER_BYTES_PER_S = 100_000
MARKER_BYTES = 4_000_000
# What each costs beyond its text. A control makes the audio process work out a new mix.
PER_MARKER = 100
PER_CONTROL = 2000
# The limit on a peer's new problems and changes of phase, and what each costs beyond its text.
NEWS_BYTES_PER_S = 4000
NEWS_BYTES = 400_000
PER_PROBLEM = 200
PER_PHASE = 1000
# A site answers 50 probes a second, and a check sends five Hellos.
PONGS_PER_S = 200
HELLOS_PER_S = 10
# This many seconds of either may come at once.
BURST_S = 10
# Characters, for a fingerprint, and a channel's type or unit.
MAX_WORD_LENGTH = 64
# Of two controls the later wins, so one from the future could never be undone.
MAX_AHEAD_S = 60.0


class MessageValidator:
    """Validates and rate-limits one peer's messages. It belongs to the link's thread."""

    def __init__(self, site: str, notices: Notices) -> None:
        self._site = site
        self._notices = notices
        self._markers = TokenBucket(MARKER_BYTES_PER_S, MARKER_BYTES)
        self._news = TokenBucket(NEWS_BYTES_PER_S, NEWS_BYTES)
        self._pongs = TokenBucket(PONGS_PER_S, BURST_S * PONGS_PER_S)
        self._hellos = TokenBucket(HELLOS_PER_S, BURST_S * HELLOS_PER_S)
        self._state = State("")

    def validate(self, message: Message, now_s: float) -> Message | None:
        """Returns the message to act on, if any. Raises ValueError on an impossible one."""
        match message:
            case Pong() if not self._pongs.try_spend(1, now_s):
                return None
            case Hello():
                if not self._hellos.try_spend(1, now_s):
                    return None
                _check_signals(message)
            case State():
                return self._limit_news(message, now_s)
            case EventBatch() if not self._markers.spend(0, now_s):  # it is in debt
                self._notices.warning(
                    Code.PEER_MARKER_FLOOD,
                    f"Site {self._site} sends so many markers that they arrive here late, with "
                    "their true times.",
                    "Send fewer, or choose its streams with `markers`.",
                    subject=self._site,
                )
                return None
        return message

    def validate_events(
        self, items: list[SessionEvent], now_s: float, session_s: float
    ) -> list[SessionEvent]:
        """Charges new markers and controls, and returns the valid ones.

        `now_s` is the local time, and `session_s` the same moment in session time.
        """
        self._markers.spend(sum(map(_event_cost, items)), now_s)
        valid = [item for item in items if _is_valid(item, session_s)]
        if len(valid) < len(items):
            self._notices.warning(
                Code.PEER_INVALID_MARKER,
                f"Site {self._site} sent a marker of over {MAX_MARKER_BYTES} bytes or a control "
                "from the future, which was ignored.",
                "Check that both sites run the same dyadlink.",
                subject=self._site,
            )
        return valid

    def _limit_news(self, state: State, now_s: float) -> State:
        if (state.planned_s or 0) < 0:
            raise ValueError("a session that ends before it starts")
        last = self._state
        known = set(last.health.notices(self._site))
        reported = state.health.notices(self._site)
        cost = sum(_notice_cost(notice) for notice in reported if notice not in known)
        if (state.instance_id, state.phase) != (last.instance_id, last.phase):
            cost += PER_PHASE
        if self._news.try_spend(cost, now_s):
            self._state = state
        else:
            self._notices.warning(
                Code.PEER_NOTICE_FLOOD,
                f"Site {self._site} reports new problems so fast that not all are shown here.",
                "Look at its own terminal.",
                subject=self._site,
            )
        return self._state


def _check_signals(hello: Hello) -> None:
    """They go into this site's recording, which must stay readable."""
    if len(dict(hello.signals)) < len(hello.signals):
        raise ValueError("a signal twice")
    for signal, channels in hello.signals:
        if signal.voice and signal.kind != "heard":
            raise ValueError("a voice where none is heard")
        for channel in channels:
            if max(len(channel.type), len(channel.unit)) > MAX_WORD_LENGTH:
                raise ValueError("a channel with an overlong type or unit")
            if not all(map(math.isfinite, channel.loc)):
                raise ValueError("a channel whose position is not finite")


def _notice_cost(notice: Notice) -> int:
    words = f"{notice.message}{notice.subject}{notice.participant or ''}"
    return PER_PROBLEM + len(words.encode())


def _event_cost(item: SessionEvent) -> int:
    if isinstance(item, SessionMarker):
        return PER_MARKER + len(f"{item.text}{item.site}{item.source}{item.fingerprint}".encode())
    return PER_CONTROL + len(item.subject) + len(item.target)


def _is_valid(item: SessionEvent, session_s: float) -> bool:
    if isinstance(item, SessionMarker):
        return (
            len(item.text.encode()) <= MAX_MARKER_BYTES and len(item.fingerprint) <= MAX_WORD_LENGTH
        )
    return item.action == "play" or item.time_s <= session_s + MAX_AHEAD_S
