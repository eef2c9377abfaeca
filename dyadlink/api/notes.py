"""Warnings for a caller of the Python interface: kept in a list, and logged as they come."""

import logging
from collections.abc import Iterable

from dyadlink.notices import MAX_REMEMBERED, Notices

_LOG = logging.getLogger("dyadlink")


def add_notes(notes: list[str], texts: Iterable[str]) -> None:
    """Logs the texts that are new, and appends them to `notes`, which keeps only the latest."""
    for text in texts:
        if text not in notes:
            _LOG.warning("%s", text)
            notes.append(text)
    del notes[:-MAX_REMEMBERED]


def drain_problems(notices: Notices) -> list[str]:
    """Removes the new notices, and returns the messages of those that are problems."""
    return [notice.message for notice in notices.drain() if notice.is_problem]
