"""Ends a long job at Ctrl-C or its kin, so that its unfinished files are removed."""

import contextlib
import signal
from collections.abc import Iterator

import typer

from dyadlink.cli.terminal import complain
from dyadlink.runtime.threads import STOP_SIGNALS

_signalled: list[int] = []


@contextlib.contextmanager
def interruptible(last_word: str) -> Iterator[None]:
    heeded = [number for number in STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, _interrupt) for number in heeded}
    try:
        yield
    except KeyboardInterrupt:
        complain(last_word)
        raise typer.Exit(128 + signal.SIGINT) from None
    finally:
        _signalled.clear()
        for number, handler in before.items():
            signal.signal(number, handler)


def heed_interrupt() -> None:
    """A library's C code can swallow the exception of a signal, so it is raised once more."""
    if _signalled:
        raise KeyboardInterrupt


def _interrupt(number: int, _: object) -> None:
    _signalled.append(number)
    raise KeyboardInterrupt
