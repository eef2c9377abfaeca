"""What the page's process asks of its daemon, and the answers."""

import enum
from typing import NamedTuple

from dyadlink.config.protocol import Protocol
from dyadlink.protocol.state import ProtocolState

# A `ProtocolView`; and a `Tick`.
PROTOCOL_VIEW = "programme"
TICK = "tick"


class Heartbeat(enum.Enum):
    WATCHED = "a page is open"


class PageRequest(NamedTuple):
    """Past `deadline_s` the operator has been told that it failed, and so it must not be done."""

    number: int
    verb: str
    body: bytes
    deadline_s: float


class PageReply(NamedTuple):
    number: int
    text: str
    is_error: bool


class ProtocolView(NamedTuple):
    """`here` are the participants of this site. There is a `course` once the session runs."""

    protocol: Protocol
    participants: list[str]
    state: ProtocolState | None = None


class Tick(NamedTuple):
    """One moment, by this computer's clock and from the session's start."""

    local_s: float
    elapsed_s: float
