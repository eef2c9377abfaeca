"""The monitor's listening socket. Its daemon holds it, so a restarted monitor keeps its address."""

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
DEFAULT_PORT = 7380
# Tried in turn, so that two sites on one computer find their pages again after a restart.
USUAL_PORTS = range(DEFAULT_PORT, DEFAULT_PORT + 8)


@dataclass(frozen=True)
class Tokens:
    """The participant's opens the participant page and nothing else."""

    operator: str
    participant: str


@dataclass(frozen=True)
class ListenSocket:
    listener: socket.socket
    tokens: Tokens | None = None

    @property
    def url(self) -> str:
        """For a browser on this computer."""
        return self._url(LOOPBACK)

    @property
    def network_url(self) -> str:
        """For a browser on another, if the listen_socket is open to it."""
        return self._url(socket.gethostname())

    def _url(self, instead_of_any: str) -> str:
        host, port = self.listener.getsockname()[:2]
        query = f"?token={self.tokens.operator}" if self.tokens else ""
        return f"http://{instead_of_any if host == '0.0.0.0' else host}:{port}/{query}"


@contextlib.contextmanager
def open_listen_socket(port: int | None = None, host: str | None = None) -> Iterator[ListenSocket]:
    """On loopback; or on `host`, and then only for those who have a token."""
    tokens = None if host is None else Tokens(_new_token(), _new_token())
    with _listen(LOOPBACK if host is None else host, port) as listener:
        yield ListenSocket(listener, tokens)


def open_browser(url: str) -> None:
    """Never waits. With no desktop it does nothing, or a text browser would take the terminal."""
    has_desktop = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if has_desktop or sys.platform in ("win32", "darwin"):
        threading.Thread(target=_open_page, args=(url,), name="browser", daemon=True).start()


def _open_page(url: str) -> None:
    try:
        webbrowser.open(url)
    except Exception as error:  # the address has been printed, and the session needs no browser
        log_error(error, "The browser could not be opened", is_harmless=True)


def _new_token() -> str:
    token = secrets.token_urlsafe(18)
    hide_secret(token)
    return token


def _listen(host: str, port: int | None) -> socket.socket:
    if port is not None and not 0 <= port <= 65_535:
        raise DyadlinkError(f"--monitor-port is {port}. Give 1 to 65535, or 0 for any free port.")
    try:
        socket.inet_pton(socket.AF_INET, host)
    except (OSError, ValueError):
        raise DyadlinkError(
            f'--monitor-host is "{host}". Give an IPv4 address of this computer, or 0.0.0.0 for '
            "all of them."
        ) from None
    for usual in USUAL_PORTS if port is None else ():
        with contextlib.suppress(OSError):
            return socket.create_server((host, usual))
    try:
        return socket.create_server((host, port or 0))
    except OSError as error:
        if error.errno == errno.EADDRNOTAVAIL:
            raise DyadlinkError(
                f"--monitor-host is {host}, which is not an address of this computer. Give one "
                "that is, or 0.0.0.0 for all of them."
            ) from None
        raise DyadlinkError(
            f"The monitor cannot listen on port {port or 0} ({os.strerror(error.errno or 0)}). "
            "Give another --monitor-port, or leave it out."
        ) from None
