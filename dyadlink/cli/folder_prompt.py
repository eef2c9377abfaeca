"""Asks on the terminal for another folder, while the end of a session waits for its disk."""

import os
import sys
import threading
from pathlib import Path

from dyadlink.cli.terminal import echo, echo_error
from dyadlink.errors import DyadlinkError

QUESTION = "To save the end of the session on another disk, type a folder there and press Enter:"
MAX_LINE_BYTES = 4096


def can_prompt() -> bool:
    """Whether the keyboard is ours. A background job that read it would be suspended."""
    if not (sys.stdin and sys.stdin.isatty()):
        return False
    if sys.platform == "win32":
        return True
    try:
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except OSError:  # the terminal has gone
        return False


def start_prompt(site: str) -> threading.Thread:
    """Asks until `site` has taken a folder. The thread does not keep the process from ending."""
    _drop_typed_keys()
    thread = threading.Thread(target=_ask, args=(site,), name="folder prompt", daemon=True)
    thread.start()
    return thread


def _ask(site: str) -> None:
    from dyadlink.site.control.server import save_request, send_command

    echo(QUESTION)
    while (line := _read_line()) is not None:
        # A folder that is dragged into a terminal comes in quotes.
        if folder := line.strip().strip("'\""):
            try:
                echo(send_command(site, save_request(Path(os.path.expanduser(folder)))))
            except DyadlinkError as error:
                echo_error(str(error))
            else:
                return
        echo(QUESTION)


def _read_line() -> str | None:
    """Returns None if the terminal has gone. It is unbuffered, so it holds no lock at the exit."""
    try:
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as keyboard:
            return os.fsdecode(keyboard.read(MAX_LINE_BYTES)) or None
    except OSError:
        return None


def _drop_typed_keys() -> None:
    """What was typed during the session is no answer."""
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        termios.tcflush(sys.stdin, termios.TCIFLUSH)
