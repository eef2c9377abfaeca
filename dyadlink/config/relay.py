"""The `[relay]` table, and where two sites meet."""

from typing import NamedTuple

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import Address, HostAndPort


class RelaySettings(ConfigTable):
    """Joins the sites that have no address."""

    address: HostAndPort
    public_key: str


class ListeningEnd(NamedTuple):
    """A site or the relay. `name` is for the operator, and `table` leads to its keys."""

    name: str
    table: tuple[str, ...]
    address: Address

    @property
    def is_relay(self) -> bool:
        return self.table == ("relay",)
