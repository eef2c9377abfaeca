"""The two ways in which a command handles Ctrl-C, SIGTERM and the like.

A session gets an event from `stop_on_signals`, and ends cleanly. A batch job runs in
`interruptible`, and gets an exception that removes its unfinished files.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

import typer

from dyadlink.cli import INTERRUPTED
from dyadlink.cli.terminal import echo_error
from dyadlink.runtime.threads import STOP_SIGNALS

# The signals that have come within `interruptible`.
_signalled: list[int] = []


def stop_on_signals(or_end_of_input: bool = False) -> threading.Event:
    """Returns an event that is set by every stop signal, however often one comes.

    With `or_end_of_input` it is also set when stdin closes, as when a parent process has gone.
    """
    stop = threading.Event()

    def set_stop(*_: object) -> None:
        # From a thread, because the handler may have interrupted a wait on this very event.
        threading.Thread(target=stop.set).start()

    for number in STOP_SIGNALS:
        # Under nohup, and after `outlive_terminal`, a closed terminal must not end the session.
        is_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
        if not is_nohup:
            signal.signal(number, set_stop)
    if or_end_of_input:
        threading.Thread(target=_stop_at_end_of_input, args=(stop,), daemon=True).start()
    return stop


def _stop_at_end_of_input(stop: threading.Event) -> None:
    while os.read(sys.stdin.fileno(), 1024):
        pass
    stop.set()


@contextlib.contextmanager
def interruptible(message: str) -> Iterator[None]:
    """Turns a stop signal into `KeyboardInterrupt`, and then prints `message` and exits."""
    handled = [number for number in STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    old_handlers = {number: signal.signal(number, _interrupt) for number in handled}
    try:
        yield
    except KeyboardInterrupt:
        echo_error(message)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        _signalled.clear()
        for number, handler in old_handlers.items():
            signal.signal(number, handler)


def raise_if_interrupted() -> None:
    """Raises a signal's exception once more, since a library's C code can swallow it."""
    if _signalled:
        raise KeyboardInterrupt


def _interrupt(number: int, _: object) -> None:
    _signalled.append(number)
    raise KeyboardInterrupt
