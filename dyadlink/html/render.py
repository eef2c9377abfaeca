"""Turns a page into HTML, by the Jinja template `page.html`."""

import base64
import re

import jinja2
from markupsafe import Markup, escape

from dyadlink.html.parts import Page, Table

COMMAND = re.compile(r"`(dyadlink [A-Za-z -]+)`")
# A longer word is a path or a user's name. In print it may be broken, so that its table fits.
MAX_WORD_LENGTH = 16
# In characters: the width of A4 in ordinary and in small type, and the space between two columns.
PAPER_WIDTH = 85
SMALL_TYPE_PAPER_WIDTH = 110
COLUMN_GAP = 2


def render(page: Page) -> bytes:
    """Returns the page as one HTML file, in UTF-8."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_url"] = _data_url
    environment.filters["with_commands"] = _with_commands
    environment.tests["has_long_word"] = _has_long_word
    environment.filters["paper_style"] = _paper_style
    html = environment.get_template("page.html").render(page=page)
    # A file's name need not be valid Unicode.
    return html.encode(errors="backslashreplace")


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _longest_word(text: str) -> int:
    return max(map(len, str(text).split()), default=0)


def _has_long_word(text: str) -> bool:
    return _longest_word(text) > MAX_WORD_LENGTH


def _paper_style(table: Table) -> str:
    """Returns a table's CSS classes: "wide" for small type, and "crowded" to break its headers."""
    width = 0
    for column in zip(table.columns, *table.rows[: table.max_rows], strict=False):
        width += min(MAX_WORD_LENGTH, max(map(_longest_word, column))) + COLUMN_GAP
    if width > SMALL_TYPE_PAPER_WIDTH:
        return "wide crowded"
    return "wide" if width > PAPER_WIDTH else ""


def _with_commands(text: str) -> Markup:
    """Escapes a text, and sets each dyadlink command in backticks as code."""
    return Markup(COMMAND.sub(r"<code>\1</code>", str(escape(text))))
