"""The session files that `dyadlink init` starts from, and what is left to fill in."""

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
    """A set-up's own tables, and then those that any session can have."""
    folder = files("dyadlink.config") / "templates"
    return "\n".join((folder / f"{part}.toml").read_text("utf-8") for part in (name, "options"))


def write_template(name: str, path: Path) -> dict[str, int]:
    """Never writes over a file. Gives its blanks."""
    text = template(name)
    write_new(path, text)
    return blanks(text, tomllib.loads(text))


def blanks(text: str, tables: dict[str, Any]) -> dict[str, int]:
    """The line of each key that still holds FILL_IN."""
    left = {}
    for keys, line in key_lines(text).items() if FILL_IN in text else ():
        value: Any = tables
        for key in keys:
            value = value[key]
        if value == FILL_IN:
            left[dotted(*keys)] = line
    return left


def refuse_blanks(text: str, tables: dict[str, Any]) -> None:
    """Keys alone may wait: a site's devices can be checked, and files replayed, without them."""
    left = blanks(text, tables)
    if not all(key.endswith(".public_key") for key in left):
        places = ", ".join(f"{key} (line {line})" for key, line in left.items())
        raise DyadlinkError(f"replace {FILL_IN} as the comments say: at {places}.")
