"""Shows a running site: as a live panel on a terminal, and as plain log lines anywhere else."""

import contextlib
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from dyadlink.cli import panel
from dyadlink.cli.folder_prompt import can_prompt, start_prompt
from dyadlink.cli.problems import ProblemPlace, TerminalProblems
from dyadlink.cli.terminal import echo, echo_error, echo_notice, plain
from dyadlink.monitor.status import Status, View
from dyadlink.notices import Code, Notice, Notices
from dyadlink.runtime.threads import Worker, drain

LOG_EVERY_S = 5.0
DRAW_EVERY_S = 0.25
PRINT_EVERY_S = 0.02
# If the terminal blocks, the oldest notices beyond this many are not printed.
MAX_UNPRINTED = 10_000


@contextlib.contextmanager
def open_view() -> Iterator[View]:
    """Yields a view that prints from a thread of its own.

    A terminal can block, as when text is selected in it, and that must not hold up the site.
    """
    with contextlib.ExitStack() as stack:
        live = None
        if sys.stdout.isatty():
            live = stack.enter_context(Live(console=Console(), auto_refresh=False, transient=True))
        view = _TerminalView(live)
        failures = Notices()
        stack.callback(_print_failures, failures)
        stack.callback(view.print)
        stack.enter_context(Worker("display", view.print, failures, PRINT_EVERY_S, restarts=True))
        yield view


def _print_failures(failures: Notices) -> None:
    for notice in failures.drain():
        if notice.is_problem:
            echo_notice(notice)


class _TerminalView:
    """A `View` on stdout. The site's threads only queue, and the display thread calls `print`."""

    def __init__(self, live: Live | None) -> None:
        self._live = live
        self._notices: deque[tuple[str, Notice]] = deque(maxlen=MAX_UNPRINTED)
        self._status: Status | None = None
        self._problems = TerminalProblems()
        self._printed_s = -math.inf
        self._line_above: Notice | None = None  # None if that line is no notice
        self._prompt: threading.Thread | None = None

    def notify(self, notice: Notice) -> None:
        self._notices.append((time.strftime("%H:%M:%S"), notice))

    def show(self, status: Status) -> None:
        self._status = status

    def print(self) -> None:
        """Prints the queued notices, and the status if that is due."""
        timed = drain(self._notices)
        if self._status:
            self._problems.update(self._status, time.time())
        places = self._problems.add((notice for _, notice in timed), time.time())
        with contextlib.suppress(OSError):  # the terminal has gone; the recording goes on
            for time_of_day, notice in timed:
                self._print_notice(time_of_day, notice, places.get(notice))
                self._line_above = notice
                if notice.code is Code.RECORDING_UNSAVED and notice.is_problem:
                    self._offer_another_folder(notice.site)
            if self._prompt:  # the session is over, and a status would overwrite what is typed
                return
            every_s = DRAW_EVERY_S if self._live else LOG_EVERY_S
            if self._status and time.monotonic() - self._printed_s >= every_s:
                self._printed_s = time.monotonic()
                if self._live:
                    incidents = self._problems.active(time.time())
                    self._live.update(panel.draw(self._status, incidents), refresh=True)
                else:
                    echo(f"{time.strftime('%H:%M:%S')} {panel.line(self._status)}")
                    self._line_above = None

    def _offer_another_folder(self, site: str | None) -> None:
        is_ours = self._status is not None and site == self._status.site
        is_asking = self._prompt is not None and self._prompt.is_alive()
        if self._live and site and is_ours and not is_asking and can_prompt():
            self._live.stop()
            self._prompt = start_prompt(site)

    def _prefix(self, place: ProblemPlace) -> str:
        """A consequence names its cause, unless the line above is of the same incident."""
        if place.is_repeat:
            return panel.REPEAT
        if place.cause is None:
            return panel.CAUSE
        if self._line_above and place.is_shared_with(self._line_above):
            return panel.CONSEQUENCE
        return panel.LATER_CONSEQUENCE.format(place.cause)

    def _print_notice(self, time_of_day: str, notice: Notice, place: ProblemPlace | None) -> None:
        prefix = self._prefix(place) if place else ""
        line = f"{time_of_day} {prefix}{notice.message}"
        code = f" [{notice.code}]"
        if self._live is None:
            write = echo_error if notice.is_problem else echo
            write(line + code)
        elif notice.is_problem:
            style = "bold red" if prefix == panel.CAUSE else "red"
            self._live.console.print(Text.assemble((plain(line), style), (code, "dim")))
        else:
            self._live.console.print(Text(plain(line)))
