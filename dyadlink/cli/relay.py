"""The command that joins sites which cannot accept connections."""

from pathlib import Path
from typing import Annotated

import typer

from dyadlink.cli.interrupt import stop_on_signals
from dyadlink.cli.options import SessionFile
from dyadlink.runtime.console import outlive_terminal


def relay(
    session: SessionFile,
    key: Annotated[Path, typer.Option(metavar="FILE", help="The relay's file from keygen.")],
) -> None:
    """Connect sites whose firewalls allow only outgoing connections.

    Run it on a server that all of them can reach. Ctrl-C ends it.
    """
    outlive_terminal()
    stop = stop_on_signals()
    from dyadlink.cli.view import open_view
    from dyadlink.streaming.relay import run_relay

    with open_view() as view:
        run_relay(session, key, view.notify, stop)
