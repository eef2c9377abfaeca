"""A site's two TCP ports, the channels on them, and how much a peer may send to each.

The limits are several times what any session needs. They stop a peer that has gone wrong, and never
shape ordinary traffic.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from dyadlink.config import Session
from dyadlink.config.value_types import Address

# The number of the channel and the connection of `dyadlink check`, on either port.
CHECK_CHANNEL = 255


class PortKind(IntEnum):
    """One of a site's two ports. Its value is added to the port in the site's `address`."""

    LINK = 0
    AUDIO = 1

    def of(self, address: Address) -> Address:
        """Returns this port of the site or relay that has `address` in the session file."""
        return Address(address.host, address.port + self)


@dataclass(frozen=True)
class Budget:
    """An amount of traffic from one site to another."""

    messages_per_s: float
    bytes_per_s: float


@dataclass(frozen=True)
class ChannelSpec:
    """One channel: a TCP connection to each peer, so that it queues behind no other channel.

    A channel's number on the wire is its place in its port's list, so all sites need the same list.
    `budgets` has, by sending site, what the channel adds to the port's basic limit. A channel with
    little traffic needs none.
    """

    name: str
    port: PortKind = PortKind.LINK
    budgets: Mapping[str, Budget] = field(default_factory=dict)


@dataclass(frozen=True)
class RateLimit:
    """All that one site may send to one port, and how many connections it may have open there."""

    messages_per_s: float
    bytes_per_s: float
    connections: int


# The usual site sends 200 messages a second. 1,024 channels on the grid are 0.5 MB a second.
# A channel that is being reconnected has several connections for a moment.
LINK_LIMIT = RateLimit(messages_per_s=4000, bytes_per_s=16e6, connections=48)
# Raw data are up to 12 MB a second.
RAW_DATA_BUDGET = Budget(messages_per_s=4000, bytes_per_s=48e6)
# A microphone at the highest sampling rate is 0.8 MB a second.
BYTES_PER_S_PER_MICROPHONE = 1e6
MIN_AUDIO_MESSAGES_PER_S = 5000
# A site may send this many times the audio blocks that it captures.
AUDIO_HEADROOM = 3
# Four times the connections that a lane uses.
CONNECTIONS_PER_LANE = 16


def raw_data_channel(session: Session) -> ChannelSpec:
    """Returns the channel on which the sites with `share = "full"` send their raw data."""
    senders = [name for name, site in session.sites.items() if str(site.share) == "full"]
    return ChannelSpec("raw data", PortKind.LINK, dict.fromkeys(senders, RAW_DATA_BUDGET))


def port_limit(
    session: Session, sender: str, port: PortKind, channels: Iterable[ChannelSpec]
) -> RateLimit:
    """Returns what `sender` may send to one peer's `port`, which carries `channels`."""
    basic = LINK_LIMIT if port is PortKind.LINK else _audio_limit(session, sender)
    budgets = [channel.budgets[sender] for channel in channels if sender in channel.budgets]
    return RateLimit(
        basic.messages_per_s + sum(budget.messages_per_s for budget in budgets),
        basic.bytes_per_s + sum(budget.bytes_per_s for budget in budgets),
        basic.connections,
    )


def relay_limit(session: Session, sender: str) -> RateLimit:
    """Returns what `sender` may send to the relay: its limits for all peers and both ports.

    The relay has no list of channels, so every channel that has budgets must be named here.
    """
    link = port_limit(session, sender, PortKind.LINK, [raw_data_channel(session)])
    audio = port_limit(session, sender, PortKind.AUDIO, [])
    n_peers = len(session.sites) - 1
    return RateLimit(
        n_peers * (link.messages_per_s + audio.messages_per_s),
        n_peers * (link.bytes_per_s + audio.bytes_per_s),
        n_peers * (link.connections + audio.connections),
    )


def _audio_limit(session: Session, sender: str) -> RateLimit:
    n_lanes = session.audio.lanes
    audio = session.sites[sender].audio
    blocks_per_s = audio.sfreq / audio.block if audio else 0
    n_microphones = len(session.microphones(sender))
    # One microphone and one lane more than there are, as a margin.
    return RateLimit(
        messages_per_s=max(MIN_AUDIO_MESSAGES_PER_S, AUDIO_HEADROOM * n_lanes * blocks_per_s),
        bytes_per_s=BYTES_PER_S_PER_MICROPHONE * n_lanes * (n_microphones + 1),
        connections=CONNECTIONS_PER_LANE * (n_lanes + 1),
    )
