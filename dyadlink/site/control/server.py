"""How `dyadlink mark` and its kin reach a site that runs on this computer.

A running site listens on loopback, and leaves its port and a random token in a file that only
its user can read.
"""

import contextlib
import os
import secrets
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Literal, Self

import msgspec
import platformdirs
import psutil

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.threads import Worker
from dyadlink.text import lookup, quote

MAX_REQUEST_BYTES = 65_536
ANSWER_S = 5.0
# A caller sends its one line at once; one that does not must not keep others waiting.
REQUEST_S = 0.5


class ControlRequest(msgspec.Struct):
    """`at_s` counts from the session's start."""

    action: Literal[
        "mark", "note", "mute", "talkback", "gain", "delay", "play", "start", "stop", "protocol"
    ]
    subject: str = ""
    target: str = ""
    value: float = 0.0
    at_s: float | None = None


class _PortFile(msgspec.Struct):
    format_version: Literal[1]
    site: str
    pid: int
    port: int
    token: str


class _ControlCall(msgspec.Struct):
    token: str
    request: ControlRequest


class _ControlReply(msgspec.Struct):
    text: str
    is_error: bool = False


class ControlServer:
    """The site's end. `obey` gives a sentence for the caller, or raises DyadlinkError."""

    def __init__(self, site: str, obey: Callable[[ControlRequest], str], notices: Notices) -> None:
        self._site = site
        self._obey = obey
        self._notices = notices
        self._token = secrets.token_hex(16)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            self._listener.settimeout(0.1)
            self._leave_card(stack)
            stack.enter_context(Worker("command listener", self._serve, self._notices))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _leave_card(self, stack: contextlib.ExitStack) -> None:
        card = _PortFile(1, self._site, os.getpid(), self._listener.getsockname()[1], self._token)
        path = _folder() / f"{secrets.token_hex(8)}.json"
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            for other_path, other in _cards():
                if not psutil.pid_exists(other.pid):
                    other_path.unlink(missing_ok=True)
            path.touch(mode=0o600)
            stack.callback(path.unlink, missing_ok=True)
            path.write_bytes(msgspec.json.encode(card))
        except OSError as error:
            self._notices.warning(
                Code.CONTROL_UNAVAILABLE,
                f"`dyadlink mark` and the audio controls cannot find this site: {path.parent} is "
                f"not writable ({error.strerror}).",
                "Make it so, and start again if you need them.",
            )

    def _serve(self) -> None:
        # Nobody calling, a caller that hangs up, and one that is not ours all come to nothing.
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError, RecursionError):
            connection, _ = self._listener.accept()
            with connection:
                connection.settimeout(REQUEST_S)
                call = msgspec.json.decode(_read_line(connection), type=_ControlCall)
                if secrets.compare_digest(call.token.encode(), self._token.encode()):
                    connection.sendall(msgspec.json.encode(self._answer(call.request)) + b"\n")

    def _answer(self, request: ControlRequest) -> _ControlReply:
        try:
            return _ControlReply(self._obey(request))
        except DyadlinkError as error:
            return _ControlReply(str(error), is_error=True)


def send_command(site: str | None, request: ControlRequest) -> str:
    """Has the named site, or the only one that runs here, do something. Gives its answer."""
    running = [card for _, card in _cards() if _is_listening(card)]
    names = sorted(card.site for card in running)
    chosen = [card for card in running if site is None or lookup(site, [card.site])]
    if not chosen:
        others = f"only {', '.join(names)}" if names else "none"
        raise DyadlinkError(
            f"No site{f' named {quote(site)}' if site else ''} runs here under your account "
            f"({others} does). Start `dyadlink run` first."
        )
    if len(chosen) > 1:
        raise DyadlinkError(f"Several sites run here: {', '.join(names)}. Choose one with --site.")
    try:
        with socket.create_connection(("127.0.0.1", chosen[0].port), ANSWER_S) as connection:
            connection.sendall(msgspec.json.encode(_ControlCall(chosen[0].token, request)) + b"\n")
            answer = msgspec.json.decode(_read_line(connection), type=_ControlReply)
    except (OSError, msgspec.DecodeError):
        raise DyadlinkError(
            f"Site {chosen[0].site} did not answer. Look at its terminal before you try again."
        ) from None
    if answer.is_error:
        raise DyadlinkError(answer.text)
    return answer.text


def runs_here(site: str) -> bool:
    """Whether a site of that name runs on this computer, under this account."""
    return any(lookup(site, [card.site]) and _is_listening(card) for _, card in _cards())


def _folder() -> Path:
    return platformdirs.user_state_path("dyadlink", appauthor=False) / "running"


def _cards() -> list[tuple[Path, _PortFile]]:
    cards = []
    for path in _folder().glob("*.json"):
        with contextlib.suppress(OSError, msgspec.DecodeError):  # being written, or just removed
            cards.append((path, msgspec.json.decode(path.read_bytes(), type=_PortFile)))
    return cards


def _is_listening(card: _PortFile) -> bool:
    if not psutil.pid_exists(card.pid):
        return False
    try:
        socket.create_connection(("127.0.0.1", card.port), ANSWER_S).close()
    except OSError:
        return False
    return True


def _read_line(connection: socket.socket) -> bytes:
    with connection.makefile("rb") as lines:
        return lines.readline(MAX_REQUEST_BYTES)
