"""A table that lists other people's files, with one row for each participant."""

import re
from dataclasses import dataclass, fields
from pathlib import Path

from dyadlink.analysis_offline.sources.sheet import SheetRow, read_sheet
from dyadlink.config.value_types import typed_path
from dyadlink.errors import DyadlinkError
from dyadlink.text import fold, quote

REQUIRED = ("dyad", "participant", "brain")
PATHS = ("brain", "sound", "heard", "turns")
LISTS = ("channels", "turn_marker", "rest_marker")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
MAX_PEOPLE = 16
MAX_SECONDS = 86_400


@dataclass(frozen=True)
class ParticipantEntry:
    """A row. docs/studies.md says what each column means."""

    participant: str
    brain: Path | None = None
    channels: tuple[str, ...] = ()
    montage: str | Path | None = None
    sound: Path | None = None
    sound_channel: int | None = None
    heard: Path | None = None
    offset_s: float | None = None
    audio_copy: str | None = None
    turns: Path | None = None
    tier: str | None = None
    turn_marker: tuple[str, ...] = ()
    rest_marker: tuple[str, ...] = ()
    turn_s: float | None = None


COLUMNS = ("dyad", *(field.name for field in fields(ParticipantEntry)))


def read_table(path: Path) -> dict[str, list[ParticipantEntry]]:
    """By dyad. Refuses what is wrong in the table itself; its files are opened later."""
    dyads: dict[str, list[ParticipantEntry]] = {}
    spelled: dict[str, str] = {}
    for row in read_sheet(path, COLUMNS, REQUIRED):
        try:
            entry = _entry(row, path.absolute().parent)
            name = spelled.setdefault(fold(row.cells["dyad"]), row.cells["dyad"])
            _check_among(entry, name, dyads.setdefault(name, []))
        except ValueError as error:
            raise DyadlinkError(f"Line {row.line} of {path} {error}") from None
        dyads[name].append(entry)
    if not dyads:
        raise DyadlinkError(f"{path} lists nobody. Add a row for each participant.")
    return dyads


def _entry(row: SheetRow, folder: Path) -> ParticipantEntry:
    cells = row.cells
    for key in REQUIRED[:2]:
        if key not in cells:
            raise ValueError(f"has no {key}. Fill it in on every row, with no merged cells.")
    if "offset_s" in cells and "audio_copy" in cells:
        raise ValueError("has both offset_s and audio_copy, which do the same. Keep one.")
    values: dict[str, object] = {key: cell for key, cell in cells.items() if key != "dyad"}
    values |= {key: typed_path(cells[key], folder) for key in PATHS if key in cells}
    values |= {key: _listed(cells[key]) for key in LISTS if key in cells}
    values |= {key: _seconds(key, cells[key]) for key in ("offset_s", "turn_s") if key in cells}
    if "." in cells.get("montage", ""):
        values["montage"] = typed_path(cells["montage"], folder)
    if channel := cells.get("sound_channel"):
        if not (whole := re.fullmatch(r"0*([1-9][0-9]{0,3})([.,]0*)?", channel)):
            raise ValueError(f"has sound_channel {quote(channel)}. Count channels from 1.")
        values["sound_channel"] = int(whole[1])
    return ParticipantEntry(**values)  # type: ignore[arg-type]


def _listed(cell: str) -> tuple[str, ...]:
    return tuple(filter(None, (part.strip() for part in re.split("[,;]", cell))))


def _seconds(key: str, cell: str) -> float:
    """No time here has thousands, so a comma is a decimal one."""
    text = cell.replace("\N{MINUS SIGN}", "-")
    seconds = float(text.replace(",", ".")) if NUMBER.fullmatch(text) else None
    if seconds is None or abs(seconds) > MAX_SECONDS or (key == "turn_s" and seconds <= 0):
        raise ValueError(f"has {key} {quote(cell)}. Give a number of seconds, such as 1.5.")
    return seconds


def _check_among(entry: ParticipantEntry, dyad: str, others: list[ParticipantEntry]) -> None:
    if len(others) >= MAX_PEOPLE:
        raise ValueError(f"takes dyad {quote(dyad)} past the limit of {MAX_PEOPLE} participants.")
    for other in others:
        if fold(other.participant) == fold(entry.participant):
            raise ValueError(
                f"lists {quote(entry.participant)} of dyad {quote(dyad)} again. Give each "
                "participant one row, and each session a dyad of its own."
            )
        if entry.brain and entry.brain == other.brain and not (entry.channels and other.channels):
            raise ValueError(
                f"has the brain file of {quote(other.participant)}. If it holds both caps, give "
                "each their channels."
            )
