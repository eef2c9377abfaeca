"""The monitor's listening socket. The daemon owns it, so a restarted monitor keeps its address."""

import contextlib
import errno
import os
import secrets
import socket
import sys
import threading
import webbrowser
from collections.abc import Iterator
from dataclasses import dataclass

from dyadlink.errors import DyadlinkError
from dyadlink.runtime.log import hide_secret, log_error

LOOPBACK = "127.0.0.1"
ALL_INTERFACES = "0.0.0.0"
MAX_PORT = 65_535
DEFAULT_PORT = 7380
# Tried in turn, so that two sites on one computer find their pages again after a restart.
USUAL_PORTS = range(DEFAULT_PORT, DEFAULT_PORT + 8)
# 144 random bits, which are 24 characters in an address.
TOKEN_BYTES = 18


@dataclass(frozen=True)
class Tokens:
    """The access tokens of one run. The participant's is valid only for the participant's page."""

    operator: str
    participant: str


@dataclass(frozen=True)
class ListenSocket:
    """An IPv4 TCP socket that listens, and the tokens that a request needs, if any."""

    listener: socket.socket
    tokens: Tokens | None = None

    @property
    def url(self) -> str:
        """The page's address for a browser on this computer."""
        return self._url(LOOPBACK)

    @property
    def network_url(self) -> str:
        """The address for another computer. It differs only if the socket is on all interfaces."""
        return self._url(socket.gethostname())

    def _url(self, host_for_all_interfaces: str) -> str:
        host, port = self.listener.getsockname()[:2]
        if host == ALL_INTERFACES:
            host = host_for_all_interfaces
        query = f"?token={self.tokens.operator}" if self.tokens else ""
        return f"http://{host}:{port}/{query}"


@contextlib.contextmanager
def open_listen_socket(port: int | None = None, host: str | None = None) -> Iterator[ListenSocket]:
    """Listens on loopback; or on `host`, and then every request needs a token.

    By default it takes the first free one of `USUAL_PORTS`. Port 0 means any free port.
    """
    tokens = None
    if host is None:
        host = LOOPBACK
    else:
        tokens = Tokens(operator=_new_token(), participant=_new_token())
    _check_address(host, port)
    with _listen(host, port) as listener:
        yield ListenSocket(listener, tokens)


def open_browser(url: str) -> None:
    """Opens the page, without waiting for the browser.

    With no desktop it does nothing, since a text browser would take over the terminal.
    """
    has_desktop = any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
    if has_desktop or sys.platform in ("win32", "darwin"):
        threading.Thread(target=_open_page, args=(url,), name="browser", daemon=True).start()


def _open_page(url: str) -> None:
    try:
        webbrowser.open(url)
    except Exception as error:  # the address has been printed, and the session needs no browser
        log_error(error, "The browser could not be opened", is_harmless=True)


def _new_token() -> str:
    token = secrets.token_urlsafe(TOKEN_BYTES)
    hide_secret(token)
    return token


def _check_address(host: str, port: int | None) -> None:
    if port is not None and not 0 <= port <= MAX_PORT:
        raise DyadlinkError(f"--monitor-port is {port}. Give 1 to 65535, or 0 for any free port.")
    try:
        socket.inet_pton(socket.AF_INET, host)
    except (OSError, ValueError):
        raise DyadlinkError(
            f'--monitor-host is "{host}". Give an IPv4 address of this computer, or 0.0.0.0 for '
            "all of them."
        ) from None


def _listen(host: str, port: int | None) -> socket.socket:
    if port is None:
        for usual_port in USUAL_PORTS:
            with contextlib.suppress(OSError):
                return socket.create_server((host, usual_port))
        port = 0
    try:
        return socket.create_server((host, port))
    except OSError as error:
        if error.errno == errno.EADDRNOTAVAIL:
            raise DyadlinkError(
                f"--monitor-host is {host}, which is not an address of this computer. Give one "
                "that is, or 0.0.0.0 for all of them."
            ) from None
        raise DyadlinkError(
            f"The monitor cannot listen on port {port} ({os.strerror(error.errno or 0)}). "
            "Give another --monitor-port, or omit it."
        ) from None
