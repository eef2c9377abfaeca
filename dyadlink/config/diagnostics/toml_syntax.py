"""Parses TOML, and names the likely cause of a line that is not valid."""

import re
import tomllib
from typing import Any

from dyadlink.config.diagnostics.line_numbers import without_comment
from dyadlink.errors import DyadlinkError

TEXT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'""")
# What the line holds outside its quotes, and the remedy. The first that fits is given.
CAUSES = {
    "[\u2018\u2019\u201a\u201c\u201d\u201e\xab\xbb\xb4\u2033]": (
        'Replace its curly quotes with straight ones (").'
    ),
    "[\xa0\u2000-\u200f\u202a-\u202f\u2060\u3000\ufeff]": (
        "It holds a no-break or invisible space: type the line again."
    ),
    "[\u2010-\u2015\u2212]": "Replace its dash or typeset minus with a plain hyphen (-).",
    r"^\s*```": "Take out the lines of backticks that were pasted in with the text.",
    r"\\": "Write a path with / or between 'single quotes'.",
    r"^\s*[;%]|(^|\s)//": "Begin a comment with #.",
    r"=\s*[-+]?\d+,\d|\d,\d+\s*;": "Write a decimal point, not a comma, and no mark of thousands.",
    r"=\s*[-+]?\d+\s\d": "Write a number without spaces.",
    r"[=\[,]\s*[-+]?\.\d": "Put a 0 before the decimal point.",
    r"[=\[,]\s*0\d+\s*($|[,\]}])": "Write a number without zeros in front, or text in quotes.",
    r"=\s*[-+]?[\d.]+\s*[^\W\d_]+\s*($|[,}])": "Write the number without its unit.",
    r"=\s*(True|TRUE|False|FALSE|(?i:yes|no|on))\s*($|[,}])": "Write true or false, in lower case.",
    r"=\s*$": "Give the key a value, or put # before it.",
    r"\{[^}]*$|,\s*\}": "Keep a { table } on one line, with no comma at its end.",
    r"^[^=]*[^\x00-\x7f]|^\s*\[[^=]*\w \w": (
        'Put a name with spaces or accents in quotes, as in [sites."Åbo lab"].'
    ),
    r'=\s*("",|\d+, )': "Put a list in [brackets].",
    r'^\s*""\s*[],]?|""\s+""|;': "Put a comma between the entries of a list, and ] at its end.",
}


def parse_toml(text: str) -> dict[str, Any]:
    """The sentence of its error begins with the line."""
    try:
        return tomllib.loads(text)
    except ValueError as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        cause = str(error).partition(" (at ")[0]
        if not place or re.match(r"\s*(\[+[a-z]|[\w.-]+\s*=)", lines[number - 1]):
            number = _unclosed(lines[: number - bool(place)]) or number
        raise DyadlinkError(
            f"line {number} is not valid TOML ({cause}). {_remedy(lines[number - 1], cause)}"
        ) from None


def _unclosed(lines: list[str]) -> int | None:
    """The line of a list or a 'text that was never closed, which shows only further down."""
    opened: list[int] = []
    for number, line in enumerate(lines, start=1):
        for sign in TEXT.sub("", without_comment(line)):
            if sign == "'":
                return number
            opened = [*opened, number] if sign == "[" else opened[:-1] if sign == "]" else opened
    return opened[-1] if opened else None


def _remedy(line: str, cause: str) -> str:
    if "twice" in cause or "overwrite" in cause or "immutable" in cause:
        return "Give each key and table once."
    line = without_comment(line)
    bare = TEXT.sub('""', line)
    for sign, remedy in CAUSES.items():
        if re.search(sign, bare) or (sign == r"\\" and re.search(r"\\|hex|Escaped", cause)):
            return remedy
    if bare.count("[") > bare.count("]"):
        return "Close its bracket with ]."
    return 'A line is either [a.table] or key = value, with text in "quotes".'
