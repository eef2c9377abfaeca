"""The command that joins sites which can only dial out."""

from pathlib import Path
from typing import Annotated

import typer

from dyadlink.cli.sessions import stop_on_signals


def relay(
    session: Annotated[Path, typer.Argument(metavar="SESSION.toml", help="The session file.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="The relay's file from keygen.")],
) -> None:
    """Join sites that can only dial out. Ctrl-C ends it."""
    stop = stop_on_signals()
    from dyadlink.cli.view import open_view
    from dyadlink.streaming.relay import run_relay

    with open_view() as view:
        run_relay(session, key, view.tell, stop)


COMMANDS = (relay,)
