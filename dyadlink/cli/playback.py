"""The command that shows a finished session in the monitor."""

from pathlib import Path
from typing import Annotated

import typer

from dyadlink.cli.sessions import MonitorPort, NoBrowser, stop_on_signals
from dyadlink.cli.terminal import complain, say


def playback(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="The output folders of one session."),
    ],
    no_browser: NoBrowser = False,
    monitor_port: MonitorPort = None,
) -> None:
    """Watch a recorded session's charts in the browser; Ctrl-C ends it."""
    stop = stop_on_signals()
    from dyadlink.monitor.listen_socket import open_browser, open_door
    from dyadlink.monitor.playback import play_back
    from dyadlink.recording.reader import find_recordings
    from dyadlink.replaying.sources import from_recordings

    with open_door(monitor_port) as door:

        def on_open() -> None:
            say(f"The monitor is at {door.url}")
            say("Press Ctrl-C to end the playback.")
            if not no_browser:
                open_browser(door.url)

        play_back(from_recordings(find_recordings(recordings), None), door, on_open, complain, stop)


COMMANDS = (playback,)
