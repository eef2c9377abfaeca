"""Finds notices by their code: in a collector, and in what a command printed."""

import re
from dataclasses import dataclass

from dyadlink.notices import Code

TERMINAL_LINE = re.compile(
    r"\d\d:\d\d:\d\d +(?P<problem>PROBLEM: |and so: |again: |from [a-z0-9_]+: )?"
    r"(?:At (?P<site>[^:\n]+): )?"
    r"(?P<message>.*) \[(?P<code>[a-z0-9_]+)\]$",
    re.MULTILINE,
)


@dataclass(frozen=True)
class PrintedNotice:
    """One line of a terminal. `site` is None unless it reports another site's problem."""

    code: Code
    is_problem: bool
    site: str | None
    message: str


def printed_notices(output):
    return [
        PrintedNotice(Code(line["code"]), bool(line["problem"]), line["site"], line["message"])
        for line in TERMINAL_LINE.finditer(output)
    ]


def codes(notices):
    return [notice.code for notice in notices]


def select(notices, code, **fields):
    """Those of that code (None is any) whose fields, such as `subject`, have the given values."""
    return [
        notice
        for notice in notices
        if code in (None, notice.code)
        and all(getattr(notice, name) == value for name, value in fields.items())
    ]


def only(notices, code, **fields):
    """The one that `select` finds."""
    found = select(notices, code, **fields)
    assert len(found) == 1, f"{len(found)} of {code} {fields} in {notices}"
    return found[0]


class History:
    """The one reader of a collector. Calling it returns all that was ever reported."""

    def __init__(self, collector):
        self._collector = collector
        self._notices = []

    def __call__(self):
        self._notices += self._collector.drain()
        return list(self._notices)
