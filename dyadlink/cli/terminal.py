"""Prints lines safely: text from users or other sites cannot send the terminal control codes."""

import contextlib
import sys
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from dyadlink.notices import Notice


def plain(text: str) -> str:
    """The text with every unprintable character written as an escape sequence."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def echo(text: str) -> None:
    """Prints a line on stdout."""
    _write(sys.stdout, text)


def echo_error(text: str) -> None:
    """Prints a line on stderr."""
    _write(sys.stderr, text)


def echo_notice(notice: "Notice") -> None:
    """Prints a notice on stderr, with its code."""
    echo_error(f"{notice.message} [{notice.code}]")


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    line = plain(text).encode(encoding, "backslashreplace").decode(encoding)
    with contextlib.suppress(OSError):  # a closed pipe or terminal must not end a recording
        print(line, file=stream, flush=True)
