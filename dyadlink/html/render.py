"""Turns a page into HTML, by the Jinja template `page.html`."""

import base64
import re

import jinja2
from markupsafe import Markup, escape

from dyadlink.html.parts import Page

COMMAND = re.compile(r"`(dyadlink [a-z -]+)`")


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
    html = environment.get_template("page.html").render(page=page)
    # A file's name need not be valid Unicode.
    return html.encode(errors="backslashreplace")


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _with_commands(text: str) -> Markup:
    """Escapes a text, and sets each dyadlink command in backticks as code."""
    return Markup(COMMAND.sub(r"<code>\1</code>", str(escape(text))))
