"""What the page's process asks of its daemon, and the answers."""

import enum
from typing import NamedTuple


class Sign(enum.Enum):
    WATCHED = "a page is open"


class Call(NamedTuple):
    """Past `until_s` the operator has been told that it failed, and so it must not be done."""

    number: int
    verb: str
    body: bytes
    until_s: float


class Reply(NamedTuple):
    number: int
    text: str
    is_error: bool
