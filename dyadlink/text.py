"""Matches names as people type them, and words names, lists and counts for messages."""

import difflib
import json
import re
import unicodedata
from collections.abc import Iterable

# What comes along with pasted text. Windows puts U+202A before a path copied from Properties.
INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
NO_BREAK_SPACE = re.compile("[\u00a0\u202f]")
# A key that TOML takes without quotes.
BARE_KEY = re.compile(r"[\w-]+", re.ASCII)
MAX_LISTED = 8


def quote(text: object) -> str:
    """Returns a value as a user would type it: text in double quotes, with escapes."""
    return json.dumps(text, ensure_ascii=False, default=str)


def encodable(text: str) -> str:
    """Returns text that UTF-8 can hold. A path's bytes in another encoding become escapes."""
    return text.encode(errors="backslashreplace").decode()


def dotted(*keys: object) -> str:
    """Returns a path of keys as TOML spells it, as in `sites."Åbo lab".audio`."""
    return ".".join(str(key) if BARE_KEY.fullmatch(str(key)) else quote(key) for key in keys)


def fold(name: str) -> str:
    """Returns a key for comparing names, whatever their case, stray spaces and form of accents."""
    return as_it_looks(name).casefold()


def as_it_looks(name: str) -> str:
    """Returns the same spelling for all names that look the same on a screen."""
    visible = unicodedata.normalize("NFC", INVISIBLE.sub("", name))
    return NO_BREAK_SPACE.sub(" ", visible).strip()


def lookup(name: str, known: Iterable[str]) -> str | None:
    """Returns the known name that equals `name`, or else the only one that does when folded."""
    known = list(known)
    if name in known:
        return name
    alike = [other for other in known if fold(other) == fold(name)]
    return alike[0] if len(alike) == 1 else None


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Returns the known name that `name` may be a misspelling of."""
    by_fold = {fold(other): other for other in known}
    matches = difflib.get_close_matches(fold(name), by_fold, n=1)
    return by_fold[matches[0]] if matches else None


def suggest(name: str, known: Iterable[str]) -> str:
    """Returns the remedy for an unknown name: the nearest known one, or all of them."""
    names = list({fold(other): other for other in known}.values())
    meant = nearest(name, names)
    if meant is not None:
        return f"Did you mean {quote(meant)}?"
    return f"Use one of: {', '.join(names)}." if names else "There is none to use."


def counted(count: int, thing: str) -> str:
    """Returns a count with its noun, as in "1 gap" or "1,200 gaps"."""
    plural = "" if count == 1 else "s"
    return f"{count:,} {thing}{plural}"


def join_names(names: Iterable[str], limit: int | None = None) -> str:
    """Returns a list in words: "a, b and c", or "" for an empty one.

    Names past `limit` are only counted: "a, b and 3 more".
    """
    parts = list(names)
    if limit is not None and len(parts) > limit:
        parts = [*parts[:limit], f"{len(parts) - limit} more"]
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def list_names(names: Iterable[str]) -> str:
    """Returns names in quotes for a message: all of a few, or the first and last of many."""
    quoted = [quote(name) for name in names]
    if len(quoted) > MAX_LISTED:
        quoted = [*quoted[:4], "...", *quoted[-2:]]
    return ", ".join(quoted)


def percent(share: float) -> str:
    """Returns a share of 1 as "0.62 %", "8.1 %" or "73 %". Only the whole is "100 %"."""
    value = 100 * share
    if 0 < value < 0.01:
        return "under 0.01 %"
    if value < 10:
        return f"{value:.2g} %"
    return f"{round(value) if share >= 1 else min(99, round(value))} %"
