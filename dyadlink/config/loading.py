"""Loads a session file, or says in one sentence what is wrong with it.

The steps: parse the TOML, refuse unfilled placeholders, validate each table (pydantic), and check
the references between tables.
"""

import unicodedata
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dyadlink.config.checks.references import resolve_references
from dyadlink.config.diagnostics.messages import SessionFileError, add_location, explain
from dyadlink.config.diagnostics.toml_syntax import parse_toml
from dyadlink.config.session import Session
from dyadlink.config.starter_files import refuse_placeholders
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError, refuse_newer
from dyadlink.text import fold

FORMAT_VERSION = 1


def load_session(path: Path) -> Session:
    """Returns the checked session in a file. Relative paths in it count from the file."""
    return parse_session(read_text(path), path)


def parse_session(text: str, path: Path) -> Session:
    """Returns the checked session in `text`, which came from `path`."""
    text = unicodedata.normalize("NFC", text)  # two headings that look alike must be one table
    try:
        tables = parse_toml(text)
        refuse_placeholders(text, tables)
    except DyadlinkError as error:
        raise DyadlinkError(f"In {path}, {error}") from None
    header = tables.get("session")
    if isinstance(header, dict):
        refuse_newer(path, header.get("format_version"), FORMAT_VERSION)
    try:
        session = _validate(tables, path.absolute().parent)
        return resolve_references(session)
    except SessionFileError as error:
        raise add_location(error, text, path) from None


def _validate(tables: dict[str, Any], folder: Path) -> Session:
    _fold_driver_names(tables)
    try:
        return Session.model_validate(tables, context={"folder": folder})
    except ValidationError as errors:
        raise explain(errors.errors()[0]) from None


def _fold_driver_names(tables: dict[str, Any]) -> None:
    """An amplifier's driver chooses its table's class, so no validator can normalise it."""
    for site in _subtables(tables.get("sites")):
        for amplifier in _subtables(site.get("amplifiers")):
            if isinstance(amplifier.get("driver"), str):
                amplifier["driver"] = fold(amplifier["driver"])


def _subtables(table: object) -> list[dict[str, Any]]:
    if not isinstance(table, dict):
        return []
    return [value for value in table.values() if isinstance(value, dict)]
