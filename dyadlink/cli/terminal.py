"""Prints text that came from users or other sites, so that it stays text."""

import contextlib
import sys
from typing import TextIO


def plain(text: str) -> str:
    """The text with anything that a terminal would obey spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    _write(sys.stdout, text)


def complain(text: str) -> None:
    _write(sys.stderr, text)


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    line = plain(text).encode(encoding, "backslashreplace").decode(encoding)
    with contextlib.suppress(OSError):  # a closed pipe or terminal must not end a recording
        print(line, file=stream, flush=True)
