"""Fills a page's template."""

import base64
import re

import jinja2
from markupsafe import Markup, escape

from dyadlink.html.parts import Page

COMMAND = re.compile(r"`(dyadlink [a-z -]+)`")


def render(page: Page) -> bytes:
    return fill("dyadlink.html", "sections.html", page=page)


def fill(package: str, template: str, **values: object) -> bytes:
    """A template that lies in `package`, and extends `frame.html`, as UTF-8."""
    loaders = [jinja2.PackageLoader(name, ".") for name in (package, "dyadlink.html")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["png"] = lambda png: (
        "data:image/png;base64," + base64.b64encode(png).decode()
    )
    environment.filters["prose"] = lambda text: Markup(
        COMMAND.sub(r"<code>\1</code>", str(escape(text)))
    )
    environment.filters["kind"] = lambda part: type(part).__name__
    # A file's name need not be valid Unicode.
    return environment.get_template(template).render(values).encode(errors="backslashreplace")
