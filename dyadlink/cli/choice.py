"""Chooses among the sessions in a command's folders, and tells the user of that."""

from functools import partial
from typing import TYPE_CHECKING

from dyadlink.cli.terminal import echo_error
from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    from dyadlink.recording.sessions import FoundSession, SessionChooser


def chooser(pick: int | None) -> "SessionChooser":
    """Returns the chooser for the value of --pick, which counts from 1."""
    return partial(_choose, pick)


def _choose(pick: int | None, sessions: "list[FoundSession]") -> "FoundSession":
    from dyadlink.recording.sessions import obvious_session

    if len(sessions) == 1 and pick in (None, 1):
        return sessions[0]
    for number, session in enumerate(sessions, 1):
        echo_error(f"Session {number}: {session.describe()}")
    if pick is not None:
        if pick > len(sessions):
            raise DyadlinkError(f"There is no session {pick}. Give --pick one of those above.")
        echo_error(f"Using session {pick}.")
        return sessions[pick - 1]
    obvious = obvious_session(sessions)
    if obvious is None:
        raise DyadlinkError(
            f"These are {len(sessions)} different sessions, as listed above. Choose one with "
            "--pick N, or give the .xdf files of one."
        )
    echo_error(
        f"Using session {sessions.index(obvious) + 1}: the rest is short enough to be a false "
        "start. For another, add --pick N."
    )
    return obvious
