"""How a site adds channels to the link, and processing to the audio path."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from dyadlink.signals import Floats
from dyadlink.streaming.peer import Peer
from dyadlink.streaming.transport.ports import ChannelSpec


class ChannelSender(Protocol):
    """What a channel may use of the link, from the link's thread."""

    @property
    def peers(self) -> Mapping[str, Peer]: ...

    def send(self, site: str, channel: str, payload: bytes) -> bool:
        """Sends on the channel of that name, without waiting. False if it is down or backed up."""


# Called with the sending peer, the payload and the local time of its arrival. It raises ValueError
# on a payload that is not a valid message.
Receive: TypeAlias = Callable[[Peer, bytes, float], None]
# Called with the local time in every iteration of the link's loop. It sends what is due, and
# returns the local time by which it must be called again.
SendDue: TypeAlias = Callable[[ChannelSender, float], float]


@dataclass(frozen=True)
class LinkChannel:
    """One channel of the link: its name and budget (`spec`), and its handlers.

    The link's thread calls the handlers, so they must return at once.
    """

    spec: ChannelSpec
    receive: Receive
    send_due: SendDue | None = None


class AudioInsert(Protocol):
    """Processing in the audio path, like an insert on a mixing console.

    It is pickled into the audio process, whose callback calls `send` and `play`. Times are in
    session time, and `period_s` is the duration of one frame.
    """

    # Before this time, nothing that the audio interface captures is sent.
    quiet_until_s: float

    def begin(self, start_s: float) -> None:
        """Sets the session's start. It may be called more than once."""

    def send(self, sound: Floats, time_s: float, period_s: float) -> Floats:
        """Returns what the peers get in place of `sound`, which is (microphones, frames)."""

    def play(self, sources: Floats, heard_s: float, period_s: float) -> None:
        """May change the mixer's input, (sources, frames). Its last row is the stimuli."""
