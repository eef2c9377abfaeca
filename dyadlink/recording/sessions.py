"""Tells apart the sessions in an output folder that was used more than once."""

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

from dyadlink.errors import DyadlinkError
from dyadlink.text import join_names

# A false start is over within two minutes, and is a small part of the session that it precedes.
MAX_FALSE_START_S = 120.0
MAX_FALSE_START_SHARE = 0.25


class FoundSession(NamedTuple):
    """One session among the files that a user gave.

    `is_everywhere` says that each of the given folders holds a recording of it.
    """

    name: str
    unix_time_s: float
    seconds: float
    files: list[Path]
    is_everywhere: bool

    def describe(self) -> str:
        minutes, seconds = divmod(round(self.seconds), 60)
        length = f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
        files = join_names(map(str, self.files))
        return f"{self.name}, started {_local_time(self.unix_time_s)}, {length}, in {files}"


# Gets the sessions in the order of their starts, and returns the one to use.
SessionChooser: TypeAlias = Callable[[list[FoundSession]], FoundSession]


def only_session(sessions: list[FoundSession]) -> FoundSession:
    """The `SessionChooser` that refuses to choose."""
    if len(sessions) > 1:
        listed = "; ".join(session.describe() for session in sessions)
        raise DyadlinkError(
            f"These are {len(sessions)} different sessions: {listed}. Give the .xdf files of one."
        )
    return sessions[0]


def obvious_session(sessions: list[FoundSession]) -> FoundSession | None:
    """Returns the session that is in every given folder, if all others are false starts."""
    longest = max(sessions, key=lambda session: session.seconds)
    others = [session for session in sessions if session is not longest]
    if longest.is_everywhere and all(
        is_false_start(one.seconds, longest.seconds) for one in others
    ):
        return longest
    return None


def is_false_start(seconds: float, longest_s: float) -> bool:
    """Whether a session is too short to be meant, beside the longest one in its folder."""
    return seconds < min(MAX_FALSE_START_S, MAX_FALSE_START_SHARE * longest_s)


def _local_time(unix_time_s: float) -> str:
    try:
        return f"{datetime.datetime.fromtimestamp(unix_time_s):%Y-%m-%d %H:%M:%S}"
    except (OverflowError, OSError, ValueError):  # the computer's date was far off
        return "at an unknown time"
