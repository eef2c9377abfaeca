"""Prints lines safely: text from users or other sites cannot send the terminal control codes."""

import contextlib
import sys
from typing import TextIO


def plain(text: str) -> str:
    """The text with every unprintable character written as an escape sequence."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def echo(text: str) -> None:
    """Prints a line on stdout."""
    _write(sys.stdout, text)


def echo_error(text: str) -> None:
    """Prints a line on stderr."""
    _write(sys.stderr, text)


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    line = plain(text).encode(encoding, "backslashreplace").decode(encoding)
    with contextlib.suppress(OSError):  # a closed pipe or terminal must not end a recording
        print(line, file=stream, flush=True)
