"""Escapes the names that users chose, so that every file system accepts them."""

import hashlib
import os
import re
import sys
from pathlib import Path

# What some file system refuses or gives a meaning to, and the escape itself.
UNSAFE = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*%]|^[. ]|[. ]$')
WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
# A file name holds 255 bytes, and some of ours hold two names.
MAX_NAME_BYTES = 100
# A name that is cut short ends in "~" and this many digits of its hash.
HASH_DIGITS = 8


def file_name(name: str) -> str:
    """Returns a name percent-encoded for use in a file name. Different names stay different."""
    safe = UNSAFE.sub(lambda match: _escape(match[0]), name)
    if WINDOWS_DEVICES.fullmatch(safe):
        safe = _escape(safe[0]) + safe[1:]
    if len(safe.encode()) > MAX_NAME_BYTES:
        suffix = "~" + hashlib.sha256(name.encode()).hexdigest()[:HASH_DIGITS]
        start = safe.encode()[: MAX_NAME_BYTES - len(suffix)].decode(errors="ignore")
        safe = start + suffix
    return safe


def native_path(path: Path) -> str | bytes:
    """Returns a path as soundfile must be given it, if its name may not be UTF-8."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


def _escape(character: str) -> str:
    return f"%{ord(character):02X}"


def is_same_file(one: Path, other: Path) -> bool:
    """Whether two paths lead to one file, by whatever links and spellings."""
    try:
        return one == other or one.samefile(other)
    except (OSError, ValueError):  # the file's reader says what is wrong with it
        return False
