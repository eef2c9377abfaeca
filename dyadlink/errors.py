"""The error that a user can put right."""

import re


class DyadlinkError(Exception):
    """Something that the operator can put right. Its text gives the cause and the remedy."""


def refuse_newer(path: object, written: object, known: int) -> None:
    """Takes the format version that a file states. Call it before reading anything else there."""
    if re.fullmatch("[0-9]{1,9}", text := str(written)) and int(text) > known:
        raise DyadlinkError(
            f"{path} is in format {text}, and this dyadlink reads up to {known}. Upgrade dyadlink."
        )
