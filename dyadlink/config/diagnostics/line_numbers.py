"""Finds the line on which a key of a TOML file stands, which tomllib does not tell."""

import re
import tomllib
from collections import Counter, deque
from typing import Any, TypeAlias

# Tables and keys by name, and the entries of a list by number.
Keys: TypeAlias = tuple[str | int, ...]

_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}' r"|'''.*?'{3,5}" r'|"(?:\\.|[^"\\\n])*"' r"|'[^'\n]*'"
    r"|#[^\n]*|[\[\]{}=,\n]|[^\[\]{}=,\n\"'# \t]+|[\"']",
    re.DOTALL,
)  # fmt: skip


def without_comment(line: str) -> str:
    comment = next((token for token in _TOKEN.finditer(line) if token[0][0] == "#"), None)
    return line[: comment.start()] if comment else line


def key_lines(text: str) -> dict[Keys, int]:
    """The first line, counted from 1, of every table, key and entry in valid TOML."""
    return _Scanner(text).lines


class _Scanner:
    def __init__(self, text: str) -> None:
        self.lines: dict[Keys, int] = {}
        self._tokens: deque[tuple[str, int]] = deque()
        line = 1
        for token in _TOKEN.findall(text):
            if token[0] not in "#\n":
                self._tokens.append((token, line))
            line += token.count("\n")
        self._entries: Counter[Keys] = Counter()
        table: Keys = ()
        while self._tokens:
            if self._tokens[0][0] == "[":
                table = self._heading()
            else:
                self._pair(table)

    def _heading(self) -> Keys:
        _, line = self._tokens.popleft()
        is_entry = self._skip("[")
        *outer, last = self._key("]")
        table: Keys = ()
        for name in outer:
            table += (name,)
            table += (self._entries[table] - 1,) if table in self._entries else ()
        table += (last,)
        if is_entry and self._skip("]"):
            self._entries[table] += 1
            table += (self._entries[table] - 1,)
        self._note(table, line)
        # Its heading, even if a table within it came first.
        self.lines[table] = line
        return table

    def _pair(self, table: Keys) -> None:
        line = self._tokens[0][1]
        self._value((*table, *self._key("=")), line)

    def _value(self, keys: Keys, line: int) -> None:
        self._note(keys, line)
        if self._skip("{"):
            while not self._skip("}"):
                self._pair(keys)
                self._skip(",")
        elif self._skip("["):
            number = 0
            while not self._skip("]"):
                self._value((*keys, number), self._tokens[0][1])
                number += self._skip(",")
        else:
            _, line = self._tokens.popleft()
            # A date and its time can have a space between them.
            if self._tokens and self._tokens[0][1] == line and self._tokens[0][0][0].isdigit():
                self._tokens.popleft()

    def _key(self, end: str) -> list[str]:
        spelled = ""
        while not self._skip(end):
            spelled += self._tokens.popleft()[0]
        nested: Any = tomllib.loads(f"{spelled} = 0")
        names = []
        while isinstance(nested, dict):
            ((name, nested),) = nested.items()
            names.append(name)
        return names

    def _skip(self, token: str) -> bool:
        return self._tokens[0][0] == token and bool(self._tokens.popleft())

    def _note(self, keys: Keys, line: int) -> None:
        for depth in range(len(keys)):
            self.lines.setdefault(keys[: depth + 1], line)
