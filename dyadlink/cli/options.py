"""Options that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from dyadlink.errors import DyadlinkError

MAX_DURATION_S = 1e7


def checked_duration(seconds: float | None) -> float | None:
    """Returns the value of --duration, or raises if it cannot be one."""
    if seconds is not None and not (math.isfinite(seconds) and 0 < seconds < MAX_DURATION_S):
        raise DyadlinkError(f"--duration is {seconds:g}. Give a number of seconds above 0.")
    return seconds


SessionFile = Annotated[Path, typer.Argument(metavar="SESSION.toml", help="The session file.")]
Duration = Annotated[
    float | None,
    typer.Option(metavar="S", help="Seconds from the start.", callback=checked_duration),
]
Output = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where to write. By default, a new folder in recordings/."),
]
Pick = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Which session, if the folders hold several."),
]
NoBrowser = Annotated[bool, typer.Option("--no-browser", help="Do not open the monitor's page.")]
MonitorPort = Annotated[
    int | None,
    typer.Option(metavar="N", help="The monitor's port. By default 7380, or a free one."),
]
MonitorHost = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Open the monitor at this address of the computer, to those who have its token.",
    ),
]
