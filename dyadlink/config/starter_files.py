"""The session files that `dyadlink init` writes, and the placeholders left to fill in."""

import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

from dyadlink.config.diagnostics.line_numbers import key_lines
from dyadlink.config.text_files import write_new
from dyadlink.errors import DyadlinkError
from dyadlink.text import dotted

FILL_IN = "FILL IN"


def template(name: str) -> str:
    """Returns a starter file's text: its set-up's tables, then those that any session can have."""
    folder = files("dyadlink.config") / "templates"
    return "\n".join((folder / f"{part}.toml").read_text("utf-8") for part in (name, "options"))


def write_template(name: str, path: Path) -> dict[str, int]:
    """Writes a starter file, never over another. Returns the line of each placeholder, by key."""
    text = template(name)
    write_new(path, text)
    return _find_placeholders(text, tomllib.loads(text))


def refuse_placeholders(text: str, tables: dict[str, Any]) -> None:
    """Raises if anything but public keys is left to fill in.

    Those may wait: a site's devices can be checked, and files replayed, without them.
    """
    lines = _find_placeholders(text, tables)
    if not all(key.endswith(".public_key") for key in lines):
        places = ", ".join(f"{key} (line {line})" for key, line in lines.items())
        raise DyadlinkError(f"replace {FILL_IN} as the comments say: at {places}.")


def _find_placeholders(text: str, tables: dict[str, Any]) -> dict[str, int]:
    """Returns the line of each key whose value is still `FILL_IN`."""
    if FILL_IN not in text:
        return {}
    lines = {}
    for keys, line in key_lines(text).items():
        value: Any = tables
        for key in keys:
            value = value[key]
        if value == FILL_IN:
            lines[dotted(*keys)] = line
    return lines
