"""Names and lists as people read and type them."""

import difflib
import json
import re
import unicodedata
from collections.abc import Iterable

# What comes along with pasted text. Windows puts U+202A before a path copied from Properties.
INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


def quote(text: object) -> str:
    return json.dumps(text, ensure_ascii=False, default=str)


def dotted(*keys: object) -> str:
    """A key as TOML spells it."""
    return ".".join(str(k) if re.fullmatch(r"[\w-]+", str(k), re.A) else quote(k) for k in keys)


def fold(name: str) -> str:
    """What is left of a name when letter case, stray spaces and the form of accents are ignored."""
    return as_it_looks(name).casefold()


def as_it_looks(name: str) -> str:
    """One spelling for all that look the same on a screen."""
    seen = unicodedata.normalize("NFC", INVISIBLE.sub("", name))
    return re.sub("[\u00a0\u202f]", " ", seen).strip()


def lookup(name: str, known: Iterable[str]) -> str | None:
    """The one known name that `name` stands for."""
    known = list(known)
    if name in known:
        return name
    alike = [other for other in known if fold(other) == fold(name)]
    return alike[0] if len(alike) == 1 else None


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` may be a misspelling of."""
    by_fold = {fold(other): other for other in known}
    matches = difflib.get_close_matches(fold(name), by_fold, n=1)
    return by_fold[matches[0]] if matches else None


def suggest(name: str, known: Iterable[str]) -> str:
    names = list({fold(other): other for other in known}.values())
    if (meant := nearest(name, names)) is not None:
        return f"Did you mean {quote(meant)}?"
    return f"Use one of: {', '.join(names)}." if names else "There is none to use."


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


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
