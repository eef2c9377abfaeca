"""Looks host names up in threads of their own, and keeps the last answer.

ZeroMQ would look a name up in its one I/O thread. While a name server is away, that stops every
connection of the process, and no socket can be closed.
"""

import ipaddress
import socket
from functools import partial

from dyadlink.runtime.threads import BackgroundJob


class HostResolver:
    """The IP addresses of the hosts that one thread connects to. No call waits.

    `not_found` has the names that have been looked up, and have never had an answer.
    `addresses` has the last answers by name. It may begin with those of an earlier process.
    """

    def __init__(self, addresses: dict[str, str] | None = None) -> None:
        self._addresses = {} if addresses is None else addresses
        self._lookups: dict[str, BackgroundJob] = {}
        self.not_found: set[str] = set()

    def address_of(self, host: str) -> str | None:
        """Returns the last answer, if any. It also asks again, unless a question is still open."""
        if _is_ip_address(host):
            return host
        lookup = self._lookups.get(host)
        if lookup is None or lookup.wait(0):
            self._lookups[host] = BackgroundJob("name lookup", partial(self._look_up, host))
        return self._addresses.get(host)

    def _look_up(self, host: str) -> None:
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):  # the latter from a malformed name
            if host not in self._addresses:
                self.not_found.add(host)
            return
        # A site whose address is a name listens on IPv4.
        ipv4 = [entry for entry in found if entry[0] == socket.AF_INET]
        *_, socket_address = (ipv4 or found)[0]
        self._addresses[host] = str(socket_address[0])
        self.not_found.discard(host)


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
