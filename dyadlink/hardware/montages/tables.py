"""Reads a table of electrodes, with x, y and z or with theta and phi, as people save it."""

import itertools
import json
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dyadlink.config.sheets import (
    EMPTY,
    SEPARATORS_AND_SPACES,
    Sheet,
    SheetLine,
    find_sheet,
    parse_number,
    read_headless,
)
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Floats
from dyadlink.text import fold, join_names, quote

AXES = ("x", "y", "z")
ANGLES = ("theta", "phi")
NAME_HEADINGS = (
    *("name", "label", "labels", "ch_name", "channel_name", "electrode_name"),
    *("site", "electrode", "channel"),
)
HEADING_FORMS = ("{}", "pos_{}", "pos{}", "{}_pos", "loc_{}", "{}_position", "{}_coordinate")
UNIT_FORMS = ("", "_{}", "({})", "_({})", "[{}]", "_[{}]", "/{}", "_in_{}")
SYNONYMS = {
    heading.format(column) + unit_form.format(unit): column
    for columns, units in ((AXES, ("m", "cm", "mm")), (ANGLES, ("deg", "degrees", "\u00b0")))
    for column, unit, heading, unit_form in itertools.product(
        columns, units, HEADING_FORMS, UNIT_FORMS
    )
}
# The radius that MNE gives a head of which only directions are known.
HEAD_RADIUS_M = 0.095


class LengthUnit(NamedTuple):
    """A unit, and the range of the median electrode's distance from the origin in it."""

    words: str
    metres: float
    least: float
    most: float


UNITS = {
    "m": LengthUnit("metres", 1.0, 0.0, 0.5),
    "radii": LengthUnit("head radii", HEAD_RADIUS_M, 0.8, 1.25),
    "cm": LengthUnit("centimetres", 0.01, 5.0, 20.0),
    "mm": LengthUnit("millimetres", 0.001, 50.0, 200.0),
}
# No electrode is further from the origin than this many times the median one.
MAX_RADIUS_RATIO = 3.0
# The coordinate systems of BIDS in which x is to the nose and y to the left ear, folded.
NOSE_FIRST_SYSTEMS = ("ctf", "4dbti", "kityokogawa", "eeglab", "eeglab-hj")


class ElectrodeTable(NamedTuple):
    """Each electrode's (3,) position in metres, and noun phrases on what had to be guessed.

    `is_nose_first` says that the file declares x to be towards the nose, and y to the left.
    """

    positions: dict[str, Floats]
    guesses: list[str]
    is_nose_first: bool


class _Electrode(NamedTuple):
    """A row of the table, with its position in the table's own terms."""

    line: int
    name: str
    numbers: list[float]


def read_table(path: Path) -> ElectrodeTable:
    """Reads the columns by their names or, with no header that names them, in the usual order."""
    try:
        return _read_table(path, SEPARATORS_AND_SPACES)
    except DyadlinkError as error:
        try:  # a table that is aligned by eye mixes tabs and spaces
            return _read_table(path, " ")
        except DyadlinkError:
            raise error from None


def has_header(path: Path) -> bool:
    return find_sheet(path, AXES, SYNONYMS, SEPARATORS_AND_SPACES) is not None


def _read_table(path: Path, separators: str) -> ElectrodeTable:
    guesses = []
    is_bids = path.name.endswith("_electrodes.tsv")  # in which a name may begin with #
    sheet = find_sheet(path, (*AXES, *ANGLES), SYNONYMS, separators, has_comments=not is_bids)
    if sheet is None:
        sheet = _in_usual_order(path, read_headless(path, separators))
        guesses.append(f"the columns of {path.name}, {join_names(filter(None, sheet.columns))}")
    has_axes = set(AXES) <= set(sheet.columns) or set(ANGLES).isdisjoint(sheet.columns)
    electrodes = _read_electrodes(sheet, AXES if has_axes else ANGLES)
    numbers = np.array([electrode.numbers for electrode in electrodes])
    declared = _bids_coordinate_system(path)
    if has_axes:
        stated = _unit_in_headings(sheet) or declared.get("EEGCoordinateUnits")
        unit = _choose_unit(sheet, electrodes, stated)
        if unit != UNITS.get(stated or "m"):
            guesses.append(f"the unit of {path.name}, {unit.words}")
        positions = numbers * unit.metres
    else:
        positions = _on_sphere(path, numbers)
    is_from_eeglab = "sph_theta" in sheet.columns
    is_nose_first = is_from_eeglab or declared.get("EEGCoordinateSystem") in NOSE_FIRST_SYSTEMS
    names = [electrode.name for electrode in electrodes]
    by_name = dict(zip(names, positions, strict=True))
    return ElectrodeTable(by_name, guesses, has_axes and is_nose_first)


def _in_usual_order(path: Path, lines: list[SheetLine]) -> Sheet:
    """Returns the table with MNE's columns for its suffix. Lines above it are passed over."""
    body = list(itertools.dropwhile(is_title, lines))
    if not body:
        raise _no_electrodes(path)
    width = max(len(cells) for _, cells in body if any(cells))
    columns = ["name", *AXES]
    if path.suffix.lower() == ".xyz":
        columns = ["", *AXES, "name"]
    elif path.suffix.lower() == ".txt" and not any(any(cells[3:]) for _, cells in body):
        columns = ["name", *ANGLES]
    above = lines[: len(lines) - len(body)]
    headings = above[-1].cells if above else []
    letters = ["".join(re.findall("[xyz]", fold(heading))) for heading in headings[1:4]]
    if sorted(letters) == list(AXES) and "x" in columns:
        columns[1:4] = letters
    for line, cells in body:
        # Numbers beyond the columns may be the halves of those with a decimal comma.
        surplus = cells[max(len(columns), len(headings)) :]
        if any(parse_number(cell) is not None for cell in surplus):
            raise DyadlinkError(
                f"Line {line} of {path} has more numbers than a position. Add a header with the "
                "columns name, x, y and z."
            )
    columns += [""] * (width - len(columns))
    return Sheet(path, body[0].line, columns, columns, body)


def is_title(line: SheetLine) -> bool:
    """Whether a line has fewer numbers than any way to give a position."""
    return not any(
        parse_number(first) is not None and parse_number(second) is not None
        for first, second in itertools.combinations(line.cells, 2)
    )


def _read_electrodes(sheet: Sheet, columns: tuple[str, ...]) -> list[_Electrode]:
    """Returns those that have a position. BIDS writes n/a for the others."""
    sheet.require(columns)
    name_column = _name_column(sheet)
    electrodes: dict[str, _Electrode] = {}
    for row in sheet.rows((name_column, *columns), verbatim=(name_column,)):
        name = row.cells.get(name_column, "").strip("'")
        cells = [sheet.number(row, column) for column in columns]
        numbers = [number for number in cells if number is not None]
        is_unsplit = not is_title(SheetLine(row.line, re.split(r"[\s;]+", name)))
        if not numbers and not is_unsplit:
            continue
        if not name or len(numbers) < len(columns):
            raise DyadlinkError(
                f"{sheet.where(row.line)} does not have a name and {join_names(columns)}, each in "
                "its column. Give them, or n/a for all the numbers."
            )
        first = electrodes.setdefault(name, _Electrode(row.line, name, numbers))
        if first.numbers != numbers:
            raise DyadlinkError(
                f"{sheet.where(row.line)} gives {quote(name)} another position than line "
                f"{first.line}. Remove one."
            )
    if not electrodes:
        raise _no_electrodes(sheet.path)
    return list(electrodes.values())


def _name_column(sheet: Sheet) -> str:
    """Returns the one with a usual heading, or else the first whose cells are no numbers."""
    for heading in NAME_HEADINGS:
        if heading in sheet.columns:
            return heading
    others = [at for at, column in enumerate(sheet.columns) if column not in (*AXES, *ANGLES)]
    for at in others:
        cells = [row.cells[at] for row in sheet.body if at < len(row.cells)]
        if any(fold(cell) not in EMPTY and parse_number(cell) is None for cell in cells):
            return sheet.columns[at]
    if others[:1] != [0]:
        sheet.require(["name"])
    return sheet.columns[0]


def _no_electrodes(path: Path) -> DyadlinkError:
    return DyadlinkError(
        f"{path} has no electrode with a position. Give a table with the columns name, x, y and z, "
        "or name, theta and phi."
    )


def _unit_in_headings(sheet: Sheet) -> str | None:
    units = set()
    for heading, column in zip(sheet.headings, sheet.columns, strict=True):
        if column in AXES:
            units.update(re.findall(r"(?<![a-z])[cm]?m(?![a-z])", fold(heading)))
    if len(units) > 1:
        raise DyadlinkError(f"{sheet.where(sheet.header_line)} has several units. Use one.")
    return units.pop() if units else None


def _bids_coordinate_system(path: Path) -> dict[str, str]:
    """Returns the folded texts in the coordsystem.json of a BIDS electrodes.tsv, if it has one."""
    sidecar = path.with_name(path.name.removesuffix("electrodes.tsv") + "coordsystem.json")
    if not sidecar.is_file():
        return {}
    try:
        return {key: fold(str(value)) for key, value in json.loads(read_text(sidecar)).items()}
    except (ValueError, AttributeError):
        raise DyadlinkError(f"{sidecar} is not a JSON object. Correct it, or remove it.") from None


def _choose_unit(sheet: Sheet, electrodes: list[_Electrode], stated: str | None) -> LengthUnit:
    """Returns the one unit in which the electrodes lie on a head."""
    radii = [math.hypot(*electrode.numbers) for electrode in electrodes]
    if not any(radii):
        raise _no_electrodes(sheet.path)
    median = float(np.median([radius for radius in radii if radius]))
    for electrode, radius in zip(electrodes, radii, strict=True):
        if radius and not 1 / MAX_RADIUS_RATIO**2 < radius / median < MAX_RADIUS_RATIO:
            raise DyadlinkError(
                f"{sheet.where(electrode.line)} puts {quote(electrode.name)} {radius:g} from the "
                f"middle of the head, and the others are about {median:g} from it. Correct it."
            )
    for unit in UNITS.values():
        if unit.least < median <= unit.most:
            return unit
    unit_text = f" {stated}" if stated in UNITS else ""
    raise DyadlinkError(
        f"{sheet.path} puts its electrodes about {median:g}{unit_text} from the middle of the "
        "head. Give their positions in metres, centimetres or millimetres."
    )


def _on_sphere(path: Path, degrees: Floats) -> Floats:
    """Takes (electrodes, 2): theta from the vertex, and phi from the right ear to the nose."""
    if 0 < np.abs(degrees).max() <= 2 * np.pi:
        raise DyadlinkError(f"The angles in {path} seem to be radians. Give them in degrees.")
    theta, phi = np.radians(degrees).T
    directions = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    return np.asarray(HEAD_RADIUS_M * np.column_stack(directions))
