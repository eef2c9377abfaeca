"""Stands between another site's well-typed messages and this site's memory, disk and operator.

Whatever of them is recorded or shown has a ration. Markers over theirs stay unconfirmed, and so
come later; for a State over its own, the last one stands.
"""

import math

from dyadlink.notices import Code, Notice, Notices
from dyadlink.signals import MAX_MARKER_BYTES, SessionMarker
from dyadlink.streaming.messages import EventBatch, Hello, Message, Pong, SessionEvent, State
from dyadlink.streaming.transport.token_bucket import TokenBucket

# About 700 short markers a second for good, and 25,000 at once. That is half of one sound's disk.
MARKER_BYTES_PER_S = 100_000
MARKER_BYTES = 4_000_000
# What each costs beyond its text. A control makes the audio process work out a new mix.
PER_MARKER = 100
PER_CONTROL = 2000
PER_PROBLEM = 200
PER_PHASE = 1000
NEWS_BYTES_PER_S = 4000
NEWS_BYTES = 400_000
# A site answers 50 probes a second, and a check says Hello five times.
PONGS_PER_S = 200
HELLOS_PER_S = 10
# For a fingerprint, and a channel's type or unit.
MAX_WORD = 64
# Of two controls the later wins, so one from the future could never be undone.
MAX_AHEAD_S = 60.0


class MessageValidator:
    """For one other site."""

    def __init__(self, site: str, notices: Notices) -> None:
        self._site = site
        self._notices = notices
        self._markers = TokenBucket(MARKER_BYTES_PER_S, MARKER_BYTES)
        self._news = TokenBucket(NEWS_BYTES_PER_S, NEWS_BYTES)
        self._pongs = TokenBucket(PONGS_PER_S, 10 * PONGS_PER_S)
        self._hellos = TokenBucket(HELLOS_PER_S, 10 * HELLOS_PER_S)
        self._state = State("")

    def validate(self, message: Message, now_s: float) -> Message | None:
        """What to act on, if anything. Raises ValueError on what cannot be meant."""
        match message:
            case Pong() if not self._pongs.affords(1, now_s):
                return None
            case Hello():
                if not self._hellos.affords(1, now_s):
                    return None
                self._check_signals(message)
            case State():
                return self._rationed(message, now_s)
            case EventBatch() if not self._markers.spend(0, now_s):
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
        """Takes the new ones, and gives those that can be meant."""
        self._markers.spend(sum(map(_cost, items)), now_s)
        sound = [item for item in items if _is_sound(item, session_s)]
        if len(sound) < len(items):
            self._notices.warning(
                Code.PEER_INVALID_MARKER,
                f"Site {self._site} sent a marker of over {MAX_MARKER_BYTES} bytes or a control "
                "from the future, which was ignored.",
                "Check that both sites run the same dyadlink.",
                subject=self._site,
            )
        return sound

    def _rationed(self, state: State, now_s: float) -> State:
        if (state.planned_s or 0) < 0:
            raise ValueError("a session that ends before it starts")
        last = self._state
        known = set(last.health.notices(self._site))
        told = state.health.notices(self._site)
        cost = sum(_notice_cost(notice) for notice in told if notice not in known)
        cost += PER_PHASE * ((state.instance_id, state.phase) != (last.instance_id, last.phase))
        if self._news.affords(cost, now_s):
            self._state = state
        else:
            self._notices.warning(
                Code.PEER_NOTICE_FLOOD,
                f"Site {self._site} reports new problems so fast that not all are shown here.",
                "Look at its own terminal.",
                subject=self._site,
            )
        return self._state

    def _check_signals(self, hello: Hello) -> None:
        """They go into this site's recording, which must stay readable."""
        if len(dict(hello.signals)) < len(hello.signals):
            raise ValueError("a signal twice")
        for signal, channels in hello.signals:
            if signal.voice and signal.kind != "heard":
                raise ValueError("a voice where none is heard")
            for channel in channels:
                words = channel.type, channel.unit
                if max(map(len, words)) > MAX_WORD or not all(map(math.isfinite, channel.loc)):
                    raise ValueError("a channel that cannot be")


def _notice_cost(notice: Notice) -> int:
    words = f"{notice.message}{notice.subject}{notice.participant or ''}"
    return PER_PROBLEM + len(words.encode())


def _cost(item: SessionEvent) -> int:
    if isinstance(item, SessionMarker):
        return PER_MARKER + len(f"{item.text}{item.site}{item.source}{item.fingerprint}".encode())
    return PER_CONTROL + len(item.subject) + len(item.target)


def _is_sound(item: SessionEvent, session_s: float) -> bool:
    if isinstance(item, SessionMarker):
        return len(item.text.encode()) <= MAX_MARKER_BYTES and len(item.fingerprint) <= MAX_WORD
    return item.action == "play" or item.time_s <= session_s + MAX_AHEAD_S
