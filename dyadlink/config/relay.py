"""The `[relay]` table, and where two sites connect."""

from typing import NamedTuple

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import Address, HostAndPort


class RelaySettings(ConfigTable):
    """A server that connects the sites that have no address."""

    address: HostAndPort
    public_key: str


class ListeningEnd(NamedTuple):
    """The end of a link that accepts the connection: a site, or the relay.

    `name` is for the operator, and `table` is the path of its table in the session file.
    """

    name: str
    table: tuple[str, ...]
    address: Address

    @property
    def is_relay(self) -> bool:
        return self.table == ("relay",)
