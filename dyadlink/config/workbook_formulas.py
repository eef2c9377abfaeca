"""Finds the formulas of an .xlsx workbook that have no value, which calamine reads as empty."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

# Stands for a formula that was written by a script, and that no spreadsheet has computed since.
UNCOMPUTED = "#UNCOMPUTED!"
CELL_NAME = re.compile(r"([A-Z]{1,3})([0-9]{1,7})")


def valueless_cells(path: Path) -> dict[str, dict[tuple[int, int], str]]:
    """Returns `UNCOMPUTED` or an error's text: by sheet, and by line from 1 and column from 0."""
    if path.suffix.lower() != ".xlsx":
        return {}
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(_read_sheets(archive))
    except (zipfile.BadZipFile, KeyError, ElementTree.ParseError):
        return {}  # calamine has read it, so it is another kind of workbook under this suffix


def _read_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, dict[tuple[int, int], str]]]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {one.attrib["Id"]: one.attrib["Target"] for one in relations}
    is_stale = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        ids = [value for key, value in sheet.attrib.items() if key.endswith("}id")]
        member = posixpath.join("/xl", targets["".join(ids)]).lstrip("/")
        cells = {}
        for cell in ElementTree.fromstring(archive.read(member)).iterfind(".//{*}c"):
            name = CELL_NAME.fullmatch(cell.get("r", ""))
            if name and (text := _fault_of(cell, is_stale)):
                cells[int(name[2]), _column_index(name[1])] = text
        yield sheet.attrib["name"], cells


def _fault_of(cell: ElementTree.Element, is_stale: bool) -> str:
    """openpyxl stores no value. XlsxWriter stores 0, in a workbook that it marks as stale."""
    value = cell.findtext("{*}v", "")
    if cell.get("t") == "e":
        return value
    if cell.find("{*}f") is None or cell.get("t") in ("str", "inlineStr"):  # text may be empty
        return ""
    return UNCOMPUTED if not value or (is_stale and value == "0") else ""


def _column_index(letters: str) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
