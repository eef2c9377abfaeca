"""Whether an LSL stream is the same amplifier come back. In doubt it may be another head."""

import math
import re
from collections.abc import Sequence

from dyadlink.hardware.lsl.resolve import LslStream
from dyadlink.text import quote

# pylsl makes up a source id when given none, and another each time that the program starts.
MADE_UP_ID = re.compile(r"-?\d{16,19}")
START_AGAIN = "Give each source its own name or source id, and start this site again."


class Identity:
    """Follows one amplifier from stream to stream. Times are in this computer's clock."""

    def __init__(self, stream: LslStream) -> None:
        self.stream = stream
        self.has_twin = False
        self._heard_s = -math.inf
        self._seen_s = math.inf

    def heard(self, sent_s: float) -> None:
        """Takes a time at which its stream was still sending."""
        self._heard_s = sent_s
        self.has_twin |= self._seen_s < sent_s

    def saw(self, streams: Sequence[LslStream], now_s: float) -> None:
        """Takes the streams that fit its keys. An alike one beside it is a twin if it goes on."""
        if any(s.uid != self.stream.uid and not self._difference(s) for s in streams):
            self._seen_s = min(self._seen_s, now_s)

    def objection(self, stream: LslStream, created_s: float = math.inf) -> str | None:
        """Why this stream may be another source."""
        if stream.uid == self.stream.uid:
            return None
        if key := self._difference(stream):
            return (
                f"The LSL stream {quote(stream.name)} has {key} {quote(getattr(stream, key))}, not "
                f"{quote(getattr(self.stream, key))} as before, so it is not recorded. Bring back "
                "the first source, or start this site again."
            )
        if self.has_twin or created_s < self._heard_s:
            self.has_twin = True
            return (
                f"Two LSL streams named {quote(stream.name)} were sending at once, and nothing "
                f"shows which of them this is, so it is not recorded. {START_AGAIN}"
            )
        return None

    def follow(self, stream: LslStream) -> None:
        self.stream = stream
        self._seen_s = math.inf

    def _difference(self, stream: LslStream) -> str | None:
        is_made_up = all(MADE_UP_ID.fullmatch(one.source_id) for one in (stream, self.stream))
        keys = ["name", "type", "host"] + ([] if is_made_up else ["source_id"])
        return next((k for k in keys if getattr(stream, k) != getattr(self.stream, k)), None)
