"""The messages between the daemon and the monitor's process, apart from the charts' data.

The daemon sends (topic, payload). The monitor sends a `PageRequest` or a `Heartbeat`.
"""

import enum
from typing import NamedTuple

from dyadlink.config.protocol import Protocol
from dyadlink.protocol.state import ProtocolState

# The daemon's topics, each with its payload.
STATUS = "status"  # the JSON that `status_json.describe` returns
REPLY = "reply"  # a `PageReply`
PROTOCOL_VIEW = "protocol view"  # a `ProtocolView`
TICK = "tick"  # a `Tick`


class Heartbeat(enum.Enum):
    """Tells the daemon that the charts' data are needed."""

    WATCHED = "a page is open"


class PageRequest(NamedTuple):
    """A POST from the page to /api/`verb`, with its JSON `body` not yet parsed.

    After `deadline_s`, on the local clock, the daemon must drop it: the page may have told the
    operator that it failed.
    """

    number: int
    verb: str
    body: bytes
    deadline_s: float


class PageReply(NamedTuple):
    """The daemon's reply to the `PageRequest` of the same number, as a sentence to show."""

    number: int
    text: str
    is_error: bool


class ProtocolView(NamedTuple):
    """What the pages need to know of the protocol."""

    protocol: Protocol
    participants: list[str]  # of this site
    state: ProtocolState | None = None  # None until the session starts


class Tick(NamedTuple):
    """One moment on two time scales, from which the monitor extrapolates the session's time."""

    local_s: float  # on this computer's clock
    elapsed_s: float  # from the session's start
