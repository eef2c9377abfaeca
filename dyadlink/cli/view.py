"""A running site in the terminal: a live panel there, and plain log lines anywhere else."""

import contextlib
import math
import sys
import time
from collections import deque
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from dyadlink.cli import panel
from dyadlink.cli.terminal import complain, plain, say
from dyadlink.monitor.status import Status, View
from dyadlink.notices import Notice, Notices
from dyadlink.runtime.threads import Worker, drain

LOG_EVERY_S = 5.0
DRAW_EVERY_S = 0.25
MAX_UNPRINTED = 10_000


@contextlib.contextmanager
def open_view() -> Iterator[View]:
    """Output has a thread of its own: a terminal can block, as when text is selected in it."""
    with contextlib.ExitStack() as stack:
        live = None
        if sys.stdout.isatty():
            live = stack.enter_context(Live(console=Console(), auto_refresh=False, transient=True))
        view = _TerminalView(live)
        failures = Notices()
        stack.callback(_complain_of, failures)
        stack.callback(view.print)
        stack.enter_context(Worker("display", view.print, failures, pause_s=0.02))
        yield view


def _complain_of(failures: Notices) -> None:
    for notice in failures.active():
        complain(f"{notice.message} [{notice.code}]")


class _TerminalView:
    def __init__(self, live: Live | None) -> None:
        self._live = live
        self._notices: deque[tuple[str, Notice]] = deque(maxlen=MAX_UNPRINTED)
        self._status: Status | None = None
        self._printed_s = -math.inf

    def tell(self, notice: Notice) -> None:
        self._notices.append((time.strftime("%H:%M:%S"), notice))

    def show(self, status: Status) -> None:
        self._status = status

    def print(self) -> None:
        with contextlib.suppress(OSError):  # the terminal has gone; the recording goes on
            for stamp, notice in drain(self._notices):
                self._print_notice(stamp, notice)
            every_s = DRAW_EVERY_S if self._live else LOG_EVERY_S
            if self._status and time.monotonic() - self._printed_s >= every_s:
                self._printed_s = time.monotonic()
                if self._live:
                    self._live.update(panel.draw(self._status), refresh=True)
                else:
                    say(f"{time.strftime('%H:%M:%S')} {panel.line(self._status)}")

    def _print_notice(self, stamp: str, notice: Notice) -> None:
        line = f"{stamp} {'PROBLEM: ' if notice.is_problem else ''}{notice.message}"
        code = f" [{notice.code}]"
        if self._live is None:
            write = complain if notice.is_problem else say
            write(line + code)
        elif notice.is_problem:
            self._live.console.print(Text.assemble((plain(line), "bold red"), (code, "dim")))
        else:
            self._live.console.print(Text(plain(line)))
