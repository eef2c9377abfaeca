"""How `dyadlink mark` and the other commands reach a site that runs on this computer.

A running site listens on loopback, and leaves its port and a random token in a file that only
its user can read. A request and its reply are one line of JSON each.
"""

import contextlib
import os
import secrets
import socket
import urllib.parse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal, Self

import msgspec
import platformdirs
import psutil

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.json_text import encode_json
from dyadlink.runtime.threads import Worker
from dyadlink.text import lookup, quote

LOOPBACK = "127.0.0.1"
MAX_REQUEST_BYTES = 65_536
REPLY_TIMEOUT_S = 5.0
# A client sends its one line at once; one that does not must not keep others waiting.
REQUEST_TIMEOUT_S = 0.5
# The server's thread sees this soon that it is to end.
ACCEPT_TIMEOUT_S = 0.1


class ControlRequest(msgspec.Struct):
    """An operator's command.

    `subject` is a marker's text, or whom or what the action is for, and `target` is a gain's
    listener. `value` is in the action's own unit. `at_s` and `until_s` count from the session's
    start. `marking.py` says what the fields mean for bad data.
    """

    action: Literal[
        "mark",
        "mark_typed",  # on the monitor, where a remark may be typed by mistake
        "note",
        "mute",
        "talkback",
        "gain",
        "delay",
        "play",
        "start",
        "stop",
        "protocol",
        "bad_channel",
        "bad_stretch",
        "save",
        "discard",
    ]
    subject: str = ""
    target: str = ""
    value: float = 0.0
    at_s: float | None = None
    until_s: float | None = None


def save_request(folder: Path) -> ControlRequest:
    """The request to record into another folder. Its bytes are percent-encoded: JSON is text."""
    return ControlRequest("save", urllib.parse.quote(os.fsencode(folder.absolute())))


class _PortFile(msgspec.Struct):
    """How to reach one running site."""

    format_version: Literal[1]
    site: str
    pid: int
    port: int
    token: str


class _ControlCall(msgspec.Struct):
    """A command's request, with the token from the site's port file."""

    token: str
    request: ControlRequest


class _ControlReply(msgspec.Struct):
    """The site's answer, for the command to print."""

    text: str
    is_error: bool = False


class ControlServer:
    """The site's end: a thread that takes one request from each connection.

    It calls `execute`, which returns a sentence for the client or raises DyadlinkError.
    """

    def __init__(
        self, site: str, execute: Callable[[ControlRequest], str], notices: Notices
    ) -> None:
        self._site = site
        self._execute = execute
        self._notices = notices
        self._token = secrets.token_hex(16)
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            listener = stack.enter_context(socket.create_server((LOOPBACK, 0)))
            listener.settimeout(ACCEPT_TIMEOUT_S)
            _, port = listener.getsockname()
            self._write_port_file(port, stack)
            serve = partial(self._serve, listener)
            stack.enter_context(Worker("command listener", serve, self._notices, restarts=True))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _write_port_file(self, port: int, stack: contextlib.ExitStack) -> None:
        """Writes ours, for `stack` to remove, and removes those of sites that have crashed."""
        port_file = _PortFile(1, self._site, os.getpid(), port, self._token)
        path = _port_files_folder() / f"{secrets.token_hex(8)}.json"
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            for other_path, other in _port_files().items():
                if not psutil.pid_exists(other.pid):
                    other_path.unlink(missing_ok=True)
            path.touch(mode=0o600)
            stack.callback(path.unlink, missing_ok=True)
            path.write_bytes(msgspec.json.encode(port_file))
        except OSError as error:
            self._notices.warning(
                Code.CONTROL_UNAVAILABLE,
                f"`dyadlink mark` and the audio controls cannot find this site: {path.parent} is "
                f"not writable ({error.strerror}).",
                "Make it so, and start again if you need them.",
            )

    def _serve(self, listener: socket.socket) -> None:
        # A timeout, a client that disconnects, and one that is not ours are all ignored.
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError, RecursionError):
            connection, _ = listener.accept()
            with connection:
                connection.settimeout(REQUEST_TIMEOUT_S)
                call = msgspec.json.decode(_read_line(connection), type=_ControlCall)
                if secrets.compare_digest(call.token.encode(), self._token.encode()):
                    _write_line(connection, self._answer(call.request))

    def _answer(self, request: ControlRequest) -> _ControlReply:
        try:
            return _ControlReply(self._execute(request))
        except DyadlinkError as error:
            return _ControlReply(str(error), is_error=True)


def send_command(site: str | None, request: ControlRequest) -> str:
    """Has the named site, or the only one on this computer, execute a request. Returns its answer.

    Raises DyadlinkError if there is no such site, or if it refuses.
    """
    target = _find_site(site)
    try:
        with socket.create_connection((LOOPBACK, target.port), REPLY_TIMEOUT_S) as connection:
            _write_line(connection, _ControlCall(target.token, request))
            reply = msgspec.json.decode(_read_line(connection), type=_ControlReply)
    except (OSError, msgspec.DecodeError):
        raise DyadlinkError(
            f"Site {target.site} did not answer. Look at its terminal before you try again."
        ) from None
    if reply.is_error:
        raise DyadlinkError(reply.text)
    return reply.text


def runs_here(site: str) -> bool:
    """Whether a site of that name runs on this computer, under this account."""
    named = [one for one in _port_files().values() if lookup(site, [one.site])]
    return any(_is_listening(one) for one in named)


def _find_site(site: str | None) -> _PortFile:
    running = [one for one in _port_files().values() if _is_listening(one)]
    names = ", ".join(sorted(one.site for one in running))
    matching = [one for one in running if site is None or lookup(site, [one.site])]
    if not matching:
        wanted = f"site named {quote(site)}" if site else "site"
        others = f"only {names}" if names else "none"
        raise DyadlinkError(
            f"No {wanted} runs here under your account ({others} does). Start `dyadlink run` first."
        )
    if len(matching) > 1:
        raise DyadlinkError(f"Several sites run here: {names}. Choose one with --site.")
    return matching[0]


def _port_files_folder() -> Path:
    return platformdirs.user_state_path("dyadlink", appauthor=False) / "running"


def _port_files() -> dict[Path, _PortFile]:
    found = {}
    for path in _port_files_folder().glob("*.json"):
        with contextlib.suppress(OSError, msgspec.DecodeError):  # being written, or just removed
            found[path] = msgspec.json.decode(path.read_bytes(), type=_PortFile)
    return found


def _is_listening(port_file: _PortFile) -> bool:
    if not psutil.pid_exists(port_file.pid):
        return False
    try:
        socket.create_connection((LOOPBACK, port_file.port), REPLY_TIMEOUT_S).close()
    except OSError:
        return False
    return True


def _write_line(connection: socket.socket, message: _ControlCall | _ControlReply) -> None:
    connection.sendall(encode_json(message) + b"\n")


def _read_line(connection: socket.socket) -> bytes:
    with connection.makefile("rb") as lines:
        return lines.readline(MAX_REQUEST_BYTES)
