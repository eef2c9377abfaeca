"""The error that a user can fix."""

import re


class DyadlinkError(Exception):
    """Something that the operator can fix. Its text states the cause and the remedy."""


def refuse_newer(path: object, written: object, known: int) -> None:
    """Raises if a file's format version, `written`, is above the `known` one.

    Call it before reading anything else in the file.
    """
    version = str(written)
    if re.fullmatch("[0-9]{1,9}", version) and int(version) > known:
        raise DyadlinkError(
            f"{path} is in format {version}, and this dyadlink reads up to {known}. "
            "Upgrade dyadlink."
        )


def brief_cause(error: object, max_length: int = 100) -> str:
    """Returns the start of a library's error message on one line, to quote within a sentence."""
    return " ".join(str(error).split())[:max_length].rstrip(".")
