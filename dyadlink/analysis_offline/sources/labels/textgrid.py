"""Parses a Praat TextGrid in its long, short or chronological form.

To Praat the first two are one format: a sequence of numbers, quoted texts and <flags>, among which
all other words are comments. praatio matches whole lines instead, and loses signs and exponents.
"""

import re
from dataclasses import replace
from pathlib import Path

from dyadlink.analysis_offline.sources.labels.tier import LabelledInterval, Tier
from dyadlink.config.sheets import parse_number
from dyadlink.errors import DyadlinkError
from dyadlink.text import fold, quote

CHRONOLOGICAL = "Praat chronological TextGrid text file"
TEXTGRID_START = re.compile(
    rf'^\s*(File type\s*=\s*)?"(ooTextFile|{CHRONOLOGICAL})', re.IGNORECASE | re.MULTILINE
)
# What aligners, transcribers and detectors write for no speech, with or without brackets.
SILENT = re.compile(
    r"[<\[({]?(|#|_|sil|sp|silent|silence|pause|non?[ _-]?speech)[>\])}]?|<p:>|<eps>|\{sl\}"
)
# Praat doubles a quote inside a text. Scripts forget to, and end the text with its line.
PRAATS_TEXT = r'"(?P<text>(?:[^"]++|"")*+)"(?!\S)'
SCRIPTS_TEXT = r'"(?P<text>(?s:.*?))"(?=[ \t]*(?:\n|\Z))'
OTHER_WORDS = (
    r"(?P<flag><\w+>)"
    r"|(?P<number>[-+\N{MINUS SIGN}]?\.?\d\S*|--undefined--)"
    r"|!.*|\[[ \d]*\]|[^\s=\"]+"  # comments
    r'|(?P<stray>")'
)
REMEDY = "Open it in Praat, and save it again as a text file."


class _TextGridValues:
    """A TextGrid's values, which are taken in order. `text_pattern` matches a quoted text."""

    def __init__(self, path: Path, content: str, start: int, text_pattern: str) -> None:
        self.path = path
        self._content = content
        words = re.compile(f"{text_pattern}|{OTHER_WORDS}").finditer(content, start)
        self._values = (word for word in words if word.lastgroup)
        self._next = next(self._values, None)
        self._position = start

    @property
    def is_at_end(self) -> bool:
        return self._next is None

    def text(self) -> str:
        return self._take("text").replace('""', '"')

    def flag(self) -> str:
        return self._take("flag")

    def number(self) -> float:
        """Praat also reads a fraction."""
        word = self._take("number")
        above, slash, below = word.partition("/")
        numerator = parse_number(above)
        denominator = parse_number(below) if slash else 1.0
        if numerator is None or not denominator:
            raise self.damaged(f"{quote(word)} is not a number")
        return numerator / denominator

    def count(self) -> int:
        number = self.number()
        if number < 0 or not number.is_integer():
            raise self.damaged(f"{number:g} is not a count")
        return int(number)

    def check_end(self) -> None:
        if self._next is not None:
            self._position = self._next.start()
            raise self.damaged("there are more intervals or tiers than it says it has")

    def damaged(self, cause: str) -> DyadlinkError:
        line = self._content.count("\n", 0, self._position) + 1
        return DyadlinkError(f"{self.path} is damaged: at line {line}, {cause}. {REMEDY}")

    def _take(self, kind: str) -> str:
        value = self._next
        if value is None:
            raise self.damaged("it is cut short")
        self._position = value.start()
        if value.lastgroup == "stray":
            raise self.damaged("a quote is not closed, or not doubled")
        if value.lastgroup != kind:
            raise self.damaged(f"a {value.lastgroup} stands where a {kind} should")
        self._next = next(self._values, None)
        return value[kind]


def parse_textgrid(path: Path, content: str) -> list[Tier] | None:
    """Returns the tiers, or None if `content` is not one of Praat's text files."""
    header = TEXTGRID_START.search(content)
    if header is None:
        return None
    try:
        return _parse(_TextGridValues(path, content, header.start(), PRAATS_TEXT))
    except DyadlinkError as by_praats_rule:
        try:
            return _parse(_TextGridValues(path, content, header.start(), SCRIPTS_TEXT))
        except DyadlinkError:
            raise by_praats_rule from None


def _parse(values: _TextGridValues) -> list[Tier]:
    if fold(values.text()) == fold(CHRONOLOGICAL):
        return _parse_chronological(values)
    kind = values.text()
    if not fold(kind).startswith("textgrid"):
        raise DyadlinkError(f"{values.path} holds Praat's {quote(kind)}. Give a TextGrid.")
    values.number()
    end_s = values.number()
    n_tiers = values.count() if fold(values.flag()) == "<exists>" else 0
    tiers = []
    for _ in range(n_tiers):
        tier = _parse_tier_header(values)
        for _ in range(values.count()):
            _parse_entry(values, tier)
        tiers.append(replace(tier, end_s=end_s))
    values.check_end()
    return tiers


def _parse_chronological(values: _TextGridValues) -> list[Tier]:
    """Each entry begins with its tier's number. Nothing says how many entries there are."""
    values.number()
    values.number()
    tiers = [_parse_tier_header(values) for _ in range(values.count())]
    reached_s = {}
    while not values.is_at_end:
        number = values.count()
        if not 1 <= number <= len(tiers):
            raise values.damaged(f"there is no tier {number}")
        reached_s[number] = _parse_entry(values, tiers[number - 1])
    for number, tier in enumerate(tiers, 1):
        if not tier.is_points and reached_s.get(number) != tier.end_s:
            raise values.damaged(f"tier {quote(tier.name)} is cut short")
    return tiers


def _parse_tier_header(values: _TextGridValues) -> Tier:
    kind = values.text()
    if fold(kind) not in ("intervaltier", "texttier"):
        raise values.damaged(f"{quote(kind)} is no kind of tier")
    name = values.text()
    values.number()
    return Tier(name, [], is_points=fold(kind) == "texttier", end_s=values.number())


def _parse_entry(values: _TextGridValues, tier: Tier) -> float:
    """Adds an interval to `tier`, unless it is silent or a point. Returns when it ends."""
    start_s = values.number()
    stop_s = start_s if tier.is_points else values.number()
    label = values.text().strip()
    if not tier.is_points and not SILENT.fullmatch(fold(label)):
        if stop_s < start_s:
            raise values.damaged(f"an interval begins at {start_s:g} s and ends at {stop_s:g} s")
        tier.intervals.append(LabelledInterval(start_s, stop_s, label))
    return stop_s
