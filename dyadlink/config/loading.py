"""Reads a session file, however it was saved, and says in one sentence what is wrong with it."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dyadlink.config.blanks import refuse_blanks
from dyadlink.config.mistakes import explain, located
from dyadlink.config.references import resolve_references
from dyadlink.config.schema import Session
from dyadlink.config.syntax import parse_toml
from dyadlink.errors import DyadlinkError, refuse_newer
from dyadlink.text import fold

MAX_FILE_MB = 1

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WORD_PROCESSORS = (b"{\\rtf", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF")
FORMAT_VERSION = 1
LINE_END = re.compile(r"\r*\n|\r")


def load_session(path: Path) -> Session:
    """The checked session in a file. Relative paths in it count from the file."""
    return parse_session(read_text(path), path)


def parse_session(text: str, path: Path) -> Session:
    """The checked session in `text`, which came from `path`."""
    try:
        # Two headings that look alike must be one table.
        return _parse(unicodedata.normalize("NFC", text), path)
    except RecursionError:
        raise DyadlinkError(f"{path} is nested too deeply. Is it the right file?") from None


def _parse(text: str, path: Path) -> Session:
    try:
        tables = parse_toml(text)
        refuse_blanks(text, tables)
    except DyadlinkError as error:
        raise DyadlinkError(f"In {path}, {error}") from None
    if isinstance(header := tables.get("session"), dict):
        refuse_newer(path, header.get("format_version"), FORMAT_VERSION)
    try:
        return resolve_references(_validate(tables, path.absolute().parent))
    except DyadlinkError as error:
        raise located(error, text, path) from None


def read_text(path: Path, max_mb: int = MAX_FILE_MB, code_page: str | None = None) -> str:
    """A small text file's content, in whichever form of Unicode it was saved.

    With a `code_page`, what is not Unicode is read as that. It suits a file in which a misspelt
    name is either harmless or found out.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(max_mb * 10**6 + 1)
    except OSError as error:
        remedy = "Check the path."
        if os.path.isfile(f"{path}.txt"):
            remedy = f"There is {path.name}.txt, as Notepad names it: take the .txt off."
        raise DyadlinkError(f"Cannot read {path}: {error.strerror}. {remedy}") from None
    if len(raw) > max_mb * 10**6:
        raise DyadlinkError(
            f"{path} is larger than the limit of {max_mb} MB. Is it the right file?"
        )
    if raw.startswith(WORD_PROCESSORS):
        raise DyadlinkError(f"{path} is a document or an archive. Save it as plain text.")
    encoding = _encoding(raw)
    if code_page and encoding == "utf-8" and raw.decode(errors="ignore").encode() != raw:
        raw = raw.decode(code_page, "replace").encode()
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        # Which code page it is cannot be known, and a wrong guess would misspell a name.
        line = len(LINE_END.split(raw[: error.start].decode(encoding, "replace")))
        raise DyadlinkError(
            f"Line {line} of {path} is not {encoding.upper()} text; it may be in a Windows code "
            "page. Save the file as UTF-8."
        ) from None
    # Control-Z is how DOS tools end a file.
    return LINE_END.sub("\n", text.lstrip("\ufeff")).rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero in its first character.
    if raw[:2].count(0) == 1:
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8"


def _validate(tables: dict[str, Any], folder: Path) -> Session:
    _fold_drivers(tables)
    try:
        return Session.model_validate(tables, context={"folder": folder})
    except ValidationError as errors:
        raise explain(errors.errors()[0]) from None


def _fold_drivers(tables: dict[str, Any]) -> None:
    """An amplifier's driver chooses its table, and so is read before any table sees it."""

    def within(table: object) -> list[dict[str, Any]]:
        values = table.values() if isinstance(table, dict) else ()
        return [value for value in values if isinstance(value, dict)]

    for site in within(tables.get("sites")):
        for amplifier in within(site.get("amplifiers")):
            if isinstance(amplifier.get("driver"), str):
                amplifier["driver"] = fold(amplifier["driver"])
