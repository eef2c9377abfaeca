"""Shows a long job's progress: a bar on a terminal, and plain lines anywhere else."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.markup import escape
from rich.progress import Progress

from dyadlink.cli.interrupt import raise_if_interrupted
from dyadlink.cli.terminal import echo, plain

LOG_EVERY_S = 5.0


@contextlib.contextmanager
def show_progress() -> Iterator[Callable[[str, float], None]]:
    """Yields a function to call with what is being done, and the fraction of it that is done."""
    if sys.stdout.isatty():
        with Progress(transient=True) as bar:
            task = bar.add_task("", total=1)

            def draw(what: str, fraction: float) -> None:
                raise_if_interrupted()
                bar.update(task, description=escape(plain(what)), completed=fraction)

            yield draw
        return
    printed_s = time.monotonic()

    def log(what: str, fraction: float) -> None:
        nonlocal printed_s
        raise_if_interrupted()
        if time.monotonic() - printed_s >= LOG_EVERY_S:
            printed_s = time.monotonic()
            echo(f"{what}: {100 * fraction:.0f} %")

    yield log
