"""Finds the other files of a recording, also after they were renamed."""

from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from dyadlink.text import lookup


class Companion(NamedTuple):
    """The file to read, or None if there is none, and what the user should know of that choice."""

    path: Path | None
    remarks: list[str]


def beside(path: Path, *names: str) -> Path | None:
    """Returns the first of these that lies in the folder of `path`, in any letter case."""
    neighbours = [other.name for other in path.parent.iterdir()]
    found = (lookup(name, neighbours) for name in names)
    return next((path.with_name(name) for name in found if name), None)


def sibling(path: Path, *suffixes: str) -> Path | None:
    """Returns the first file beside `path` that has its stem and one of these suffixes."""
    return beside(path, *(path.stem + suffix for suffix in suffixes))


def named_file(header: Path, name: str) -> Path | None:
    """Returns the file that a header names, perhaps by its path on another computer."""
    in_place = header.parent / name
    return in_place if in_place.is_file() else beside(header, PureWindowsPath(name).name)


def choose_companion(header: Path, name: str, suffixes: Iterable[str]) -> Companion:
    """Chooses between the file that a header names and the one that is named like the header.

    Renaming a recording's files leaves the old name inside the header, and by then that may be the
    partner's. So the header's namesake comes first.
    """
    named = named_file(header, name)
    if named and named.parent == header.parent and named.stem == header.stem:
        return Companion(named, [])
    own = sibling(header, *filter(None, [PureWindowsPath(name).suffix, *suffixes]))
    if own:
        return Companion(own, [] if own == named else [renamed(header, name, own)])
    owner = sibling(named, header.suffix) if named else None
    if named and owner and not owner.samefile(header):
        return Companion(named, [borrowed(header, named, owner)])
    return Companion(named, [])


def unread_bids_tables(path: Path) -> list[str]:
    """Returns a phrase for each table beside a BIDS recording that may mark parts of it as bad."""
    entities, _, kind = path.stem.rpartition("_")
    if kind not in ("eeg", "meg"):
        return []
    tables = (beside(path, f"{entities}_{name}.tsv") for name in ("channels", "events"))
    return [f"{table.name} (BIDS's tables are not read here)" for table in tables if table]


def renamed(header: Path, name: str, own: Path) -> str:
    return (
        f"{header.name} names {name} inside, but seems to have been renamed. As a guess, "
        f"{own.name} is read instead. Check that it is the same person's."
    )


def borrowed(header: Path, named: Path, owner: Path) -> str:
    return (
        f"{header.name} is read with {named.name}, which by its name belongs to {owner.name}. If "
        "the files were renamed, that is another recording's: rename all of its files alike."
    )
