"""Finds the line of each key in a TOML file, which tomllib does not report."""

import re
import tomllib
from collections import Counter, deque
from typing import Any, NamedTuple, TypeAlias

# The path to a value: tables and keys by name, and the entries of a list by number.
Keys: TypeAlias = tuple[str | int, ...]

# A string that is never closed takes the rest of its line or file. Or that rest would be searched
# again from each quote in it, which takes hours for a megabyte.
_TOKEN_PATTERNS = (
    r'"""(?:\\.|[^\\"]|"(?!""))*+(?:"{3,5})?',  # a multi-line string
    r"'''.*?'{3,5}",  # a multi-line literal string
    r'"(?:\\.|[^"\\\n])*+"?',  # a string
    r"'[^'\n]*'",  # a literal string
    r"#[^\n]*",  # a comment
    r"[\[\]{}=,\n]",  # punctuation
    r"[^\[\]{}=,\n\"'# \t]+",  # a bare key, a number or a date
    r"'",  # a quote that is never closed
)
_TOKEN = re.compile("|".join(_TOKEN_PATTERNS), re.DOTALL)


def without_comment(line: str) -> str:
    for token in _TOKEN.finditer(line):
        if token[0].startswith("#"):
            return line[: token.start()]
    return line


def line_deeper_than(text: str, max_depth: int) -> int | None:
    """Returns the first line at which dots and brackets nest deeper than that, in any text."""
    outer_depths = [0]
    depth = 0
    for token in _TOKEN.finditer(text):
        piece = token[0]
        if piece in ("[", "{"):
            depth += 1
            outer_depths.append(depth)
        elif piece in ("]", "}", ",", "\n"):
            if piece in ("]", "}") and len(outer_depths) > 1:
                outer_depths.pop()
            depth = outer_depths[-1]
        elif piece[0] not in "\"'#":
            depth += piece.count(".")
        if depth > max_depth:
            return text.count("\n", 0, token.start()) + 1
    return None


def key_lines(text: str) -> dict[Keys, int]:
    """Returns the first line, counted from 1, of every table, key and list entry in valid TOML."""
    return _KeyScanner(text).scan()


class _Token(NamedTuple):
    """A piece of TOML, and the line on which it begins."""

    text: str
    line: int


class _KeyScanner:
    """A recursive-descent parser that keeps only the line numbers. It assumes valid TOML."""

    def __init__(self, text: str) -> None:
        self._lines: dict[Keys, int] = {}
        # How many entries each [[array of tables]] has so far.
        self._n_entries: Counter[Keys] = Counter()
        self._tokens: deque[_Token] = deque()
        line = 1
        for token in _TOKEN.findall(text):
            if not token.startswith(("#", "\n")):
                self._tokens.append(_Token(token, line))
            line += token.count("\n")

    def scan(self) -> dict[Keys, int]:
        table: Keys = ()
        while self._tokens:
            if self._tokens[0].text == "[":
                table = self._read_heading()
            else:
                self._read_key_and_value(table)
        return self._lines

    def _read_heading(self) -> Keys:
        line = self._tokens.popleft().line
        is_array_entry = self._accept("[")
        *outer_names, last_name = self._read_dotted_key(until="]")
        table: Keys = ()
        for name in outer_names:
            table += (name,)
            if table in self._n_entries:  # a name for an array of tables means its newest entry
                table += (self._n_entries[table] - 1,)
        table += (last_name,)
        if is_array_entry and self._accept("]"):
            self._n_entries[table] += 1
            table += (self._n_entries[table] - 1,)
        self._record(table, line)
        # A table's line is its heading, even if a table within it came first.
        self._lines[table] = line
        return table

    def _read_key_and_value(self, table: Keys) -> None:
        line = self._tokens[0].line
        names = self._read_dotted_key(until="=")
        self._read_value((*table, *names), line)

    def _read_value(self, keys: Keys, line: int) -> None:
        self._record(keys, line)
        if self._accept("{"):
            while not self._accept("}"):
                self._read_key_and_value(keys)
                self._accept(",")
        elif self._accept("["):
            index = 0
            while not self._accept("]"):
                self._read_value((*keys, index), self._tokens[0].line)
                if self._accept(","):
                    index += 1
        else:
            self._skip_scalar()

    def _skip_scalar(self) -> None:
        scalar = self._tokens.popleft()
        if not self._tokens:
            return
        # A date and its time can have a space between them.
        following = self._tokens[0]
        if following.line == scalar.line and following.text[0].isdigit():
            self._tokens.popleft()

    def _read_dotted_key(self, until: str) -> list[str]:
        """Returns the names in a key. tomllib splits it, and undoes its quotes and escapes."""
        spelled = ""
        while not self._accept(until):
            spelled += self._tokens.popleft().text
        nested: Any = tomllib.loads(f"{spelled} = 0")
        names = []
        while isinstance(nested, dict):
            name, nested = nested.popitem()
            names.append(name)
        return names

    def _accept(self, text: str) -> bool:
        """Consumes the next token if it is `text`."""
        if self._tokens[0].text != text:
            return False
        self._tokens.popleft()
        return True

    def _record(self, keys: Keys, line: int) -> None:
        for depth in range(1, len(keys) + 1):
            self._lines.setdefault(keys[:depth], line)
