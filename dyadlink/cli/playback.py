"""The command that shows a finished session in the monitor."""

from pathlib import Path
from typing import Annotated

import typer

from dyadlink.cli.choice import chooser
from dyadlink.cli.interrupt import stop_on_signals
from dyadlink.cli.options import MonitorPort, NoBrowser, Pick
from dyadlink.cli.terminal import echo, echo_notice


def playback(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="The output folders of one session."),
    ],
    no_browser: NoBrowser = False,
    monitor_port: MonitorPort = None,
    pick: Pick = None,
) -> None:
    """Watch a recorded session's charts in the browser, as they were shown live.

    It writes no results. Ctrl-C ends it.
    """
    stop = stop_on_signals()
    from dyadlink.monitor.listen_socket import open_browser, open_listen_socket
    from dyadlink.monitor.playback import play_back
    from dyadlink.recording.reader import find_recordings
    from dyadlink.replaying.recordings import from_recordings

    with open_listen_socket(monitor_port) as listen_socket:

        def on_open() -> None:
            echo(f"The monitor is at {listen_socket.url}")
            echo("Press Ctrl-C to end the playback.")
            if not no_browser:
                open_browser(listen_socket.url)

        play_back(
            from_recordings(find_recordings(recordings, chooser(pick)), None),
            listen_socket,
            on_open,
            echo_notice,
            stop,
        )
