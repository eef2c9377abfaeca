"""Decides whether a new LSL stream is the amplifier that was lost.

If that is uncertain the stream is refused, since it may be another participant's. A twin is a
second stream with the same name, type, host and source id that sends at the same time as ours.
"""

import math
import re
from collections.abc import Sequence

from dyadlink.hardware.lsl.resolve import LslStream
from dyadlink.text import quote

# pylsl makes up a source id when given none, and another each time that the program starts.
GENERATED_ID = re.compile(r"-?\d{16,19}")
START_AGAIN = "Give each source its own name or source id, and start this site again."


class StreamIdentity:
    """What is known of one amplifier across reconnections. Times are in this computer's clock."""

    def __init__(self, stream: LslStream) -> None:
        self.stream = stream
        self.has_twin = False
        self._last_sent_s = -math.inf
        # When a stream like ours first appeared. It is a twin if ours sends after that, and may be
        # its successor if not.
        self._lookalike_since_s = math.inf

    def note_sample(self, sent_s: float) -> None:
        """Records a time at which our stream was still sending."""
        self._last_sent_s = sent_s
        if self._lookalike_since_s < sent_s:
            self.has_twin = True

    def note_visible(self, streams: Sequence[LslStream], now_s: float) -> None:
        """Records which streams fit the amplifier's keys now."""
        for stream in streams:
            if stream.uid != self.stream.uid and self._differing_key(stream) is None:
                self._lookalike_since_s = min(self._lookalike_since_s, now_s)

    def choose(self, streams: Sequence[LslStream]) -> LslStream:
        """Returns the likeliest successor among some streams. `objection` may still refuse it."""
        possible = [stream for stream in streams if stream.uid == self.stream.uid]
        if not possible:
            possible = [stream for stream in streams if not self.objection(stream)]
        if len(possible) > 1:
            self.has_twin = True
        return (possible or streams)[0]

    def objection(self, stream: LslStream, created_s: float = math.inf) -> str | None:
        """Returns a sentence on why this stream may be another source, or None if it is ours."""
        if stream.uid == self.stream.uid:
            return None
        if key := self._differing_key(stream):
            return (
                f"The LSL stream {quote(stream.name)} has {key} {quote(getattr(stream, key))}, not "
                f"{quote(getattr(self.stream, key))} as before, so it is not recorded. Bring back "
                "the first source, or start this site again."
            )
        if self.has_twin or created_s < self._last_sent_s:
            self.has_twin = True
            return (
                f"Two LSL streams named {quote(stream.name)} were sending at once, and nothing "
                f"shows which of them this is, so it is not recorded. {START_AGAIN}"
            )
        return None

    def note_connected(self, stream: LslStream) -> None:
        self.stream = stream
        self._lookalike_since_s = math.inf

    def _differing_key(self, stream: LslStream) -> str | None:
        keys = ["name", "type", "host"]
        if not all(GENERATED_ID.fullmatch(one.source_id) for one in (stream, self.stream)):
            keys.append("source_id")
        for key in keys:
            if getattr(stream, key) != getattr(self.stream, key):
                return key
        return None
