"""Parses TOML, and names the likely cause of a line that is not valid."""

import re
import tomllib
from typing import Any

from dyadlink.config.diagnostics.line_numbers import line_deeper_than, without_comment
from dyadlink.errors import DyadlinkError

# No key of ours lies half as deep. tomllib's time and memory grow with the square of the depth.
MAX_DEPTH = 16
# The remedy is looked for in the start of a line, since some patterns are slow in a long one.
MAX_SEARCHED_CHARS = 1000
QUOTED_TEXT = re.compile(r""""(?:\\.|[^"\\])*+(?P<closing>")?|'[^']*'""")
BACKSLASH = r"\\"
# A pattern for what a line holds outside its quotes, and the remedy. The first match is used.
REMEDIES = {
    "[\u2018\u2019\u201a\u201c\u201d\u201e\xab\xbb\xb4\u2033]": (
        'Replace its curly quotes with straight ones (").'
    ),
    "[\xa0\u2000-\u200f\u202a-\u202f\u2060\u3000\ufeff]": (
        "It holds a no-break or invisible space: type the line again."
    ),
    "[\u2010-\u2015\u2212]": "Replace its dash or typeset minus with a plain hyphen (-).",
    r"^\s*```": "Take out the lines of backticks that were pasted in with the text.",
    BACKSLASH: "Write a path with / or between 'single quotes'.",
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
# The start of a heading or of a key, which is not the middle of a list.
STATEMENT = re.compile(r"\s*(\[+[a-z]|[\w.-]+\s*=)")
# tomllib has one type of error, so its causes can be told apart only by their words.
DUPLICATE_CAUSE = re.compile("twice|overwrite|immutable")
ESCAPE_CAUSE = re.compile(r"\\|hex|Escaped")


def parse_toml(text: str) -> dict[str, Any]:
    """Returns the tables. The message of its `DyadlinkError` begins with "line N"."""
    if deep_line := line_deeper_than(text, MAX_DEPTH):
        raise DyadlinkError(
            f"line {deep_line} is nested too deeply, with over {MAX_DEPTH} dots or open brackets. "
            "Is each bracket closed, and is it the right file?"
        )
    try:
        return tomllib.loads(text)
    except ValueError as error:
        lines = text.rstrip().split("\n")
        number = _faulty_line(lines, str(error))
        cause = str(error).partition(" (at ")[0][:MAX_SEARCHED_CHARS]
        raise DyadlinkError(
            f"line {number} is not valid TOML ({cause}). {_remedy(lines[number - 1], cause)}"
        ) from None


def _faulty_line(lines: list[str], message: str) -> int:
    """Returns the number of the line to correct, which may lie above the one that tomllib names."""
    place = re.search(r"at line (\d+)", message)
    if not place:  # at the end of the file
        return _unclosed_line(lines) or len(lines)
    number = min(int(place[1]), len(lines))
    if STATEMENT.match(lines[number - 1]):
        return _unclosed_line(lines[: number - 1]) or number
    return number


def _unclosed_line(lines: list[str]) -> int | None:
    """Returns the line of a list or a 'text that is never closed, which shows only further down."""
    open_brackets: list[int] = []
    for number, line in enumerate(lines, start=1):
        for character in _outside_quotes(line):
            if character == "'":
                return number
            if character == "[":
                open_brackets.append(number)
            elif character == "]" and open_brackets:
                open_brackets.pop()
    return open_brackets[-1] if open_brackets else None


def _outside_quotes(line: str) -> str:
    """Returns a line without its comment, and with each closed string emptied."""

    def emptied(string: re.Match[str]) -> str:
        is_closed = string["closing"] or string[0].startswith("'")
        return '""' if is_closed else string[0]

    return QUOTED_TEXT.sub(emptied, without_comment(line))


def _remedy(line: str, cause: str) -> str:
    if DUPLICATE_CAUSE.search(cause):
        return "Give each key and table once."
    outside_quotes = _outside_quotes(line)[:MAX_SEARCHED_CHARS]
    for pattern, remedy in REMEDIES.items():
        if re.search(pattern, outside_quotes):
            return remedy
        if pattern == BACKSLASH and ESCAPE_CAUSE.search(cause):  # one within the quotes
            return remedy
    if outside_quotes.count("[") > outside_quotes.count("]"):
        return "Close its bracket with ]."
    return 'A line is either [a.table] or key = value, with text in "quotes".'
