"""Says what is wrong with a key of the session file, and on which line."""

import datetime
import re
from pathlib import Path

from pydantic_core import ErrorDetails

from dyadlink.config.analysis import Analysis
from dyadlink.config.audio import AudioSettings
from dyadlink.config.diagnostics.line_numbers import Keys, key_lines
from dyadlink.config.participants import Participant
from dyadlink.config.sites import Site
from dyadlink.config.table import ConfigTable, WrongKeyError
from dyadlink.errors import DyadlinkError
from dyadlink.text import as_it_looks, dotted, quote, suggest

KINDS_OF_VALUE = {
    "string": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "finite": "a number",
    "bool": "true or false",
    "tuple": "a list in [brackets]",
    "dict": "a table",
    "model": "a table",
}
# By how deep the key is, and its name.
INLINE_TABLES = {
    (3, "timecode"): '{ line = "box" }',
    (3, "trigger_box"): '{ driver = "triggerbox", port = "COM3" }',
    (5, "triggers"): '{ channel = "STI101", mask = 0xFF }',
    (5, "timecode"): '{ channel = "STI101" }',
    (5, "audio_copy"): '{ channel = "MISC001", sound = "spoken by p1" }',
}
# A stray table or list can be the whole rest of the file.
MAX_SHOWN = 60
# "0,5", or [0,5, 8].
DECIMAL_COMMA = re.compile(r'"-?\d+,\d+"|\[(\d+,\d+, ?\d|\d+, \d+,\d)')
# Where the keys belong that are most often typed under the wrong heading.
HOMES: dict[str, type[ConfigTable]] = {
    "sites.NAME": Site,
    "participants.NAME": Participant,
    "analysis": Analysis,
    "audio": AudioSettings,
}


class SessionFileError(DyadlinkError):
    """`keys` lead to its place in the file."""

    def __init__(self, sentence: str, *keys: str | int) -> None:
        super().__init__(sentence)
        self.keys: Keys = keys


def add_location(error: DyadlinkError, text: str, path: Path) -> DyadlinkError:
    """With the file and the line: of its `keys`, or else of the key that it begins with."""
    lines = key_lines(text)
    if isinstance(error, SessionFileError):
        keys = error.keys
    else:
        starts = ((keys, dotted(*map(_look, keys))) for keys in lines)
        named = (keys for keys, key in starts if str(error).startswith((f"{key} ", f"{key}.")))
        keys = max(named, key=len, default=())
    if (line := _line(keys, lines)) is None:
        return DyadlinkError(f"In {path}, {error}")
    has_comma = "number" in str(error) and DECIMAL_COMMA.search(text.split("\n")[line - 1])
    hint = " Write a decimal point, not a comma." if has_comma else ""
    return DyadlinkError(f"In {path}, line {line}: {error}{hint}")


def _line(keys: Keys, lines: dict[Keys, int]) -> int | None:
    """Of the key or, if that is missing, of its table. pydantic adds steps that no file has."""
    by_look = {tuple(map(_look, place)): line for place, line in lines.items()}
    place: Keys = ()
    for key in map(_look, keys):
        place += (key,) if (*place, key) in by_look else ()
    return by_look.get(place)


def _look(key: str | int) -> str | int:
    return as_it_looks(key) if isinstance(key, str) else key


def explain(error: ErrorDetails) -> SessionFileError:
    cause = error.get("ctx", {}).get("error")
    sentence = _sentence(error)
    if not isinstance(cause, WrongKeyError):
        is_driver = error["type"].startswith("union_tag")
        return SessionFileError(sentence, *error["loc"], *["driver"] * is_driver)
    homes = [f"[{name}]" for name, table in HOMES.items() if cause.key in table.model_fields]
    if homes and (misplaced := re.match(r'.* has an unknown key "\w+"\.(?= Use)', sentence)):
        sentence = f"{misplaced[0]} Move it under {' or '.join(homes)}."
    return SessionFileError(sentence, *error["loc"], cause.key)


def _sentence(error: ErrorDetails) -> str:
    keys = [key for key in error["loc"] if isinstance(key, str) and key != "[key]"]
    if keys[2:3] == ["amplifiers"]:
        del keys[4:5]  # pydantic puts the driver's name there
    key = dotted(*keys) or "the top level"
    kind = error["type"]
    given = error["input"]
    limits = error.get("ctx", {})
    if kind == "value_error":
        return f"{key} {limits['error']}"
    if keys[:-1] == ["analysis", "bands"]:
        return f"{key} is {_shown(given)}. Give two numbers, as in [4, 8]."
    if kind == "missing":
        return f"{key} is missing. {_where_to_add(error['loc'], keys)}"
    if kind == "union_tag_not_found":
        return f'{key} has no driver. Add one, as in driver = "lsl".'
    if kind == "union_tag_invalid":
        drivers = re.findall(r"'(\w+)'", limits["expected_tags"])
        tag = limits["tag"]
        return f"{key}.driver is {quote(tag)}, which is no driver here. {suggest(tag, drivers)}"
    if kind == "too_long":
        return f"{key} has {len(given)} entries. Keep to the limit of {limits['max_length']}."
    if kind in ("too_short", "string_too_short"):
        return f"{key} is empty. Fill it in."
    if kind in ("model_type", "model_attributes_type") and _is_in_named_table(keys):
        return (
            f"{key} stands directly under [{dotted(*keys[:-1])}]. Put a name in that heading, "
            f"as in [{dotted(*keys[:-1], 'NAME')}]."
        )
    if kind == "model_type" and (example := INLINE_TABLES.get((len(keys), keys[-1]))):
        return f"{key} is {_shown(given)}. Give a table, as in {keys[-1]} = {example}."
    wanted = KINDS_OF_VALUE.get(kind.partition("_")[0], error["msg"].partition("should be ")[2])
    if keys[-1] in ("microphone", "earphones") and kind.startswith("int"):
        wanted += (", a list such as [1, 2]," if keys[-1] == "earphones" else "") + ' or "off"'
    verb = "holds" if isinstance(error["loc"][-1], int) else "is"
    return f"{key} {verb} {_shown(given)}. It must be {wanted}."


def _where_to_add(place: tuple[int | str, ...], keys: list[str]) -> str:
    if len(place) == 1:
        return f"Add a [{dotted(*keys, *([] if keys == ['session'] else ['NAME']))}] table."
    if isinstance(place[-2], int):
        return f"Add it to entry {place[-2] + 1} of {dotted(*keys[:-1])}."
    return f"Add it under [{dotted(*keys[:-1])}]."


def _is_in_named_table(keys: list[str]) -> bool:
    if len(keys) == 2:
        return keys[0] in ("sites", "participants", "experimenters", "stimuli")
    return len(keys) == 4 and keys[2] == "amplifiers"


def _shown(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return f"{value}, a date or time"
    text = quote(value)
    return text if len(text) <= MAX_SHOWN else f"{text[:MAX_SHOWN]}\u2026"
