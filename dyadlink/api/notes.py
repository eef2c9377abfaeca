"""Warnings for a caller of the Python interface: kept in a list, and logged as they come."""

import logging
from collections.abc import Iterable

from dyadlink.notices import MAX_REMEMBERED, Notices

_LOG = logging.getLogger("dyadlink")


def add_notes(notes: list[str], texts: Iterable[str]) -> None:
    for text in texts:
        if text not in notes:
            _LOG.warning("%s", text)
            notes.append(text)
    del notes[:-MAX_REMEMBERED]


def problems(notices: Notices) -> list[str]:
    """Those that have come since the last call."""
    return [notice.message for notice in notices.drain() if notice.is_problem]
