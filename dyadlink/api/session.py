"""Loads a session file for a caller who has a path in any of Python's forms."""

import os
from pathlib import Path

from dyadlink.config import Session, loading
from dyadlink.errors import DyadlinkError


def load_session(path: str | os.PathLike[str]) -> Session:
    """Reads and checks a session file. Relative paths in it count from the file's folder."""
    return loading.load_session(as_path(path))


def as_path(given: object) -> Path:
    """Returns a caller's path with "~" expanded, and refuses anything that is no path."""
    if not isinstance(given, str | os.PathLike):
        raise DyadlinkError(f"Give the path of a file or folder, not {type(given).__name__}.")
    return Path(os.path.expanduser(given))
