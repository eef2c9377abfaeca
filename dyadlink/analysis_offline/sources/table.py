"""Reads a study's table, which lists other people's files with one row for each participant."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

from dyadlink.analysis_offline.sources.amplifier_columns import (
    AMPLIFIER_COLUMNS,
    BY_CHANNEL_COLUMNS,
    amplifier_settings,
)
from dyadlink.config.amplifiers import FileAmplifier, NumberOrName
from dyadlink.config.sheets import Sheet, SheetRow, parse_number, read_sheet
from dyadlink.config.value_types import typed_path
from dyadlink.errors import DyadlinkError
from dyadlink.file_names import is_same_file
from dyadlink.text import fold, join_names, quote

REQUIRED_COLUMNS = ("dyad", "participant", "brain")
# `brain` may be empty, for someone who only speaks.
REQUIRED_CELLS = ("dyad", "participant")
PATH_COLUMNS = ("brain", "sound", "heard", "turns")
LIST_COLUMNS = ("channels", "turn_marker", "rest_marker", *BY_CHANNEL_COLUMNS)
SECONDS_COLUMNS = ("offset_s", "turn_s")
# From 1 to 9999, also as a spreadsheet may write it: 01, or 1.0.
CHANNEL_NUMBER = re.compile(r"0*([1-9][0-9]{0,3})([.,]0*)?")
# A column of the user's own may well resemble these, as team, unit and trigger_ms do.
LIKE_COMMON_WORDS = ("stream", "units", "triggers", "trigger_mask")
MAX_PARTICIPANTS = 16
MAX_SECONDS = 86_400
MAX_NAMED_LINES = 20
# R writes this for an empty cell, and so for all but the first of merged ones.
MISSING_IN_R = "NA"


@dataclass(frozen=True)
class ParticipantEntry:
    """One row. The fields are the table's columns, which docs/studies.md explains."""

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
    stream: str | int | None = None
    ch_names: tuple[str, ...] = ()
    ch_types: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    triggers: str | None = None
    trigger_mask: str | None = None

    @property
    def has_alignment(self) -> bool:
        """Whether it says where in `brain` the audio begins."""
        return self.offset_s is not None or self.audio_copy is not None

    def shares_file(self, other: "ParticipantEntry") -> bool:
        return bool(self.brain and other.brain and is_same_file(self.brain, other.brain))

    def amplifier(self) -> FileAmplifier:
        """Returns the settings that open `brain`. The montage is for the row's channels alone."""
        assert self.brain is not None
        return amplifier_settings(
            self.brain, {key: getattr(self, key) for key in AMPLIFIER_COLUMNS}
        )


COLUMNS = ("dyad", *(field.name for field in fields(ParticipantEntry)))


def read_table(
    path: Path, warn: Callable[[str], None] = lambda _: None
) -> dict[str, list[ParticipantEntry]]:
    """Returns the rows by dyad. It checks the table itself; its files are opened later."""
    dyads: dict[str, list[ParticipantEntry]] = {}
    first_spellings: dict[str, str] = {}
    sheet = read_sheet(path, REQUIRED_COLUMNS)
    sheet.refuse_misspelt(COLUMNS, LIKE_COMMON_WORDS)
    sheet.require(REQUIRED_COLUMNS)
    sheet = sheet.with_hash_names(REQUIRED_COLUMNS)
    for row in _rows(sheet):
        where = sheet.where(row.line)
        entry = _parse_row(where, row, path.absolute().parent)
        dyad = first_spellings.setdefault(fold(row.cells["dyad"]), row.cells["dyad"])
        partners = dyads.setdefault(dyad, [])
        _check_against_partners(where, entry, dyad, partners)
        partners.append(entry)
    if not dyads:
        raise DyadlinkError(f"{path} lists nobody. Add a row for each participant.")
    if MISSING_IN_R in dyads and any(len(entries) == 1 for entries in dyads.values()):
        raise DyadlinkError(
            f"{path} has the dyad {MISSING_IN_R} and a dyad of one row, so {MISSING_IN_R} may "
            "stand for an empty cell. Fill in dyad on every row, or give that dyad another name."
        )
    for text in filter(None, [*sheet.remarks, _describe_commented_rows(sheet)]):
        warn(text)
    return dyads


def _rows(sheet: Sheet) -> list[SheetRow]:
    """NA may be someone's initials, in a row that has more than such cells."""
    as_typed = {row.line: row.cells for row in sheet.rows(REQUIRED_CELLS, REQUIRED_CELLS)}
    rows = sheet.rows(COLUMNS)
    for row in rows:
        for column, cell in as_typed.get(row.line, {}).items():
            if fold(cell) == fold(MISSING_IN_R):
                row.cells[column] = MISSING_IN_R if column == "dyad" else cell
    return rows


def _describe_commented_rows(sheet: Sheet) -> str:
    """A row that was set aside cannot be told from one whose dyad is named #1."""
    lines = join_names(map(str, sheet.commented_rows(REQUIRED_COLUMNS)), MAX_NAMED_LINES)
    if not lines:
        return ""
    return (
        f"Rows of {sheet.path.name} that begin with # are comments, and are left out: line "
        f"{lines}. To use one, remove its #, or put another column first."
    )


def _parse_row(where: str, row: SheetRow, folder: Path) -> ParticipantEntry:
    for column in REQUIRED_CELLS:
        if column not in row.cells:
            raise DyadlinkError(
                f"{where} has no {column}. Fill it in on every row, with no merged cells; n/a "
                "counts as empty."
            )
    if "offset_s" in row.cells and "audio_copy" in row.cells:
        raise DyadlinkError(
            f"{where} has both offset_s and audio_copy, which do the same. Keep one."
        )
    values = {
        column: _parse_cell(where, column, cell, folder)
        for column, cell in row.cells.items()
        if column != "dyad"
    }
    entry = ParticipantEntry(**values)  # type: ignore[arg-type]
    if entry.brain:
        try:
            entry.amplifier()
        except DyadlinkError as error:
            raise DyadlinkError(f"{where}: {error}") from None
    return entry


def _parse_cell(where: str, column: str, cell: str, folder: Path) -> object:
    """Returns the value of a `ParticipantEntry`'s field. Paths are relative to `folder`."""
    is_montage_file = column == "montage" and "." in cell
    if column in PATH_COLUMNS or is_montage_file:
        try:
            return typed_path(cell, folder)
        except ValueError as error:
            raise DyadlinkError(f"{where} {error}") from None
    if column in LIST_COLUMNS:
        items = [item.strip() for item in re.split("[,;]", cell)]
        return tuple(item for item in items if item)
    if column in SECONDS_COLUMNS:
        return _parse_seconds(where, column, cell)
    if column == "stream":
        return _parse_stream(cell)
    if column == "sound_channel":
        match = CHANNEL_NUMBER.fullmatch(cell)
        if not match:
            raise DyadlinkError(f"{where} has sound_channel {quote(cell)}. Count channels from 1.")
        return int(match[1])
    return cell


def _parse_stream(cell: str) -> str | int:
    """Digits alone may be a number or a name. "number=2" and "name=2" say which."""
    if match := CHANNEL_NUMBER.fullmatch(cell):
        return NumberOrName(match[1])
    key, _, value = map(str.strip, cell.partition("="))
    if fold(key) == "number" and (match := CHANNEL_NUMBER.fullmatch(value)):
        return int(match[1])
    return value if fold(key) == "name" and value else cell


def _parse_seconds(where: str, column: str, cell: str) -> float:
    """No time here is written with a thousands separator, so a comma is a decimal one."""
    seconds = parse_number(cell)
    if seconds is not None:
        has_valid_sign = seconds > 0 or column == "offset_s"
        if has_valid_sign and abs(seconds) <= MAX_SECONDS:
            return seconds
    raise DyadlinkError(
        f"{where} has {column} {quote(cell)}. Give a number of seconds, such as 1.5."
    )


def _check_against_partners(
    where: str, entry: ParticipantEntry, dyad: str, partners: list[ParticipantEntry]
) -> None:
    if len(partners) >= MAX_PARTICIPANTS:
        raise DyadlinkError(
            f"{where} takes dyad {quote(dyad)} past the limit of {MAX_PARTICIPANTS} participants."
        )
    for partner in partners:
        if fold(partner.participant) == fold(entry.participant):
            raise DyadlinkError(
                f"{where} lists {quote(entry.participant)} of dyad {quote(dyad)} again. Give each "
                "participant one row, and each session a dyad of its own."
            )
        shares_stream = entry.shares_file(partner) and entry.stream == partner.stream
        if shares_stream and not (entry.channels and partner.channels):
            raise DyadlinkError(
                f"{where} has the brain file of {quote(partner.participant)}. If it holds both "
                "caps, give each their channels, or in an XDF file their stream."
            )
