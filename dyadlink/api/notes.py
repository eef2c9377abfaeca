"""Warnings for a caller of the Python interface: kept in a list, and logged as they come."""

import logging
from collections.abc import Iterable

from dyadlink.hardware.files.source import SeekableSource
from dyadlink.hardware.interpretation import Interpretation, describe_source, is_worth_describing
from dyadlink.hardware.registry import interpretation_of, source_remarks
from dyadlink.notices import MAX_REMEMBERED, Notices
from dyadlink.signals import Layout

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


def source_notes(argument: str, source: SeekableSource) -> list[str]:
    """Returns what was read of a file or a `Raw`, unless that is plain, and what may be wrong."""
    notes = _description_notes(argument, source.layout, interpretation_of(source))
    return notes + [f"{argument}: {text}" for text in source_remarks(source)]


def layout_notes(argument: str, layout: Layout) -> list[str]:
    """As `source_notes`, for samples that the caller reads."""
    typed_by_name = [channel.name for channel in layout.channels if channel.is_typed_by_name]
    return _description_notes(argument, layout, Interpretation(typed_by_name))


def _description_notes(argument: str, layout: Layout, interpretation: Interpretation) -> list[str]:
    if not is_worth_describing(layout, interpretation):
        return []
    return [f"{argument}: {describe_source(layout, interpretation)}"]
