"""Turns an error in the session file into one sentence with the key, its line and the remedy."""

import datetime
import re
from pathlib import Path

from pydantic_core import ErrorDetails

from dyadlink.config.analysis import Analysis
from dyadlink.config.audio import AudioSettings
from dyadlink.config.diagnostics.line_numbers import Keys, key_lines
from dyadlink.config.participants import Participant
from dyadlink.config.sites import Site
from dyadlink.config.table import ConfigTable, NumberExpectedError, UnknownKeyError, WrongKeyError
from dyadlink.errors import DyadlinkError
from dyadlink.text import as_it_looks, dotted, quote, suggest

# By the first word of pydantic's type of error.
EXPECTED_VALUES = {
    "string": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "finite": "a number",
    "bool": "true or false",
    "tuple": "a list in [brackets]",
    "dict": "a table",
    "model": "a table",
}
NUMBER_ERRORS = ("int", "float", "finite")
# By how deep the key is, and its name.
INLINE_TABLE_EXAMPLES = {
    (3, "timecode"): '{ line = "box" }',
    (3, "trigger_box"): '{ driver = "triggerbox", port = "COM3" }',
    (5, "triggers"): '{ channel = "STI101", mask = 0xFF }',
    (5, "timecode"): '{ channel = "STI101" }',
    (5, "audio_copy"): '{ channel = "MISC001", sound = "spoken by p1" }',
}
# Of a wrong value, in characters. A stray table or list can be the whole rest of the file.
MAX_SHOWN = 60
# "0,5", or [0,5, 8].
DECIMAL_COMMA = re.compile(r'"-?\d+,\d+"|\[(\d+,\d+, ?\d|\d+, \d+,\d)')
# The tables whose keys are most often typed under the wrong heading.
TABLES_BY_HEADING: dict[str, type[ConfigTable]] = {
    "sites.NAME": Site,
    "participants.NAME": Participant,
    "analysis": Analysis,
    "audio": AudioSettings,
}


class SessionFileError(DyadlinkError):
    """An error at the place in the session file that `keys` lead to."""

    def __init__(self, sentence: str, *keys: str | int, expects_number: bool = False) -> None:
        super().__init__(sentence)
        self.keys: Keys = keys
        self.expects_number = expects_number


def error_at(keys: tuple[str, ...], rest_of_sentence: str) -> SessionFileError:
    """Returns an error whose sentence begins with the key that it is about."""
    return SessionFileError(f"{dotted(*keys)} {rest_of_sentence}", *keys)


def add_location(error: SessionFileError, text: str, path: Path) -> DyadlinkError:
    """Returns the error with the file's name and line in front. `text` is the file's content."""
    lines = {_as_they_look(keys): line for keys, line in key_lines(text).items()}
    line = _line_of(error.keys, lines)
    if line is None:
        return DyadlinkError(f"In {path}, {error}")
    message = f"In {path}, line {line}: {error}"
    if error.expects_number and DECIMAL_COMMA.search(text.split("\n")[line - 1]):
        message += " Write a decimal point, not a comma."
    return DyadlinkError(message)


def _as_they_look(keys: Keys) -> Keys:
    return tuple(as_it_looks(key) if isinstance(key, str) else key for key in keys)


def _line_of(keys: Keys, lines: dict[Keys, int]) -> int | None:
    """Returns the line of a key or, if the key is missing, of its table."""
    found: Keys = ()
    for key in _as_they_look(keys):
        if (*found, key) in lines:  # pydantic adds steps that no file has
            found += (key,)
    return lines.get(found)


def explain(error: ErrorDetails) -> SessionFileError:
    """Rewords one of pydantic's validation errors for someone who is editing the file."""
    cause = error.get("ctx", {}).get("error")
    keys = _keys_in_file(error)
    sentence = _describe(error, keys)
    if isinstance(cause, UnknownKeyError) and not cause.is_misspelt:
        sentence = _describe_misplaced(cause.key, keys) or sentence
    place = error["loc"]
    if isinstance(cause, WrongKeyError):
        place += (cause.key,)
    elif error["type"].startswith("union_tag"):
        place += ("driver",)
    expects_number = (
        isinstance(cause, NumberExpectedError)
        or error["type"].startswith(NUMBER_ERRORS)
        or (_is_band(keys) and error["type"] != "value_error")
    )
    return SessionFileError(sentence, *place, expects_number=expects_number)


def _keys_in_file(error: ErrorDetails) -> list[str]:
    """Returns the names in pydantic's location of an error, without those that it adds itself."""
    keys = [key for key in error["loc"] if isinstance(key, str) and key != "[key]"]
    if keys[2:3] == ["amplifiers"]:
        del keys[4:5]  # the driver's name, after sites.NAME.amplifiers.NAME
    return keys


def _spell(keys: list[str]) -> str:
    return dotted(*keys) or "the top level"


def _describe(error: ErrorDetails, keys: list[str]) -> str:
    key = _spell(keys)
    given = error["input"]
    context = error.get("ctx", {})
    match error["type"]:
        case "value_error":
            return f"{key} {context['error']}"
        case _ if _is_band(keys):
            return f"{key} is {_show(given)}. Give two numbers, as in [4, 8]."
        case "missing":
            return f"{key} is missing. {_where_to_add(error['loc'], keys)}"
        case "union_tag_not_found":
            return f'{key} has no driver. Add one, as in driver = "lsl".'
        case "union_tag_invalid":
            drivers = re.findall(r"'(\w+)'", context["expected_tags"])
            driver = context["tag"]
            remedy = suggest(driver, drivers)
            return f"{key}.driver is {quote(driver)}, which is no driver here. {remedy}"
        case "too_long":
            return f"{key} has {len(given)} entries. Keep to the limit of {context['max_length']}."
        case "too_short" | "string_too_short":
            return f"{key} is empty. Fill it in."
        case "model_type" | "model_attributes_type" if _should_be_a_name(keys):
            return (
                f"{key} stands directly under [{dotted(*keys[:-1])}]. Put a name in that heading, "
                f"as in [{dotted(*keys[:-1], 'NAME')}]."
            )
        case "model_type" if (len(keys), keys[-1]) in INLINE_TABLE_EXAMPLES:
            example = INLINE_TABLE_EXAMPLES[len(keys), keys[-1]]
            return f"{key} is {_show(given)}. Give a table, as in {keys[-1]} = {example}."
    is_list_entry = isinstance(error["loc"][-1], int)
    verb = "holds" if is_list_entry else "is"
    return f"{key} {verb} {_show(given)}. It must be {_expected(error, keys[-1])}."


def _expected(error: ErrorDetails, key: str) -> str:
    """Returns what the value should have been, as in "a whole number"."""
    error_kind = error["type"].partition("_")[0]
    if error_kind == "int" and key == "microphone":
        return 'a whole number or "off"'
    if error_kind == "int" and key == "earphones":
        return 'a whole number, a list such as [1, 2], or "off"'
    in_pydantics_words = error["msg"].partition("should be ")[2]
    return EXPECTED_VALUES.get(error_kind, in_pydantics_words)


def _describe_misplaced(key: str, table_keys: list[str]) -> str | None:
    """Returns the sentence for an unknown key that another table has, if one does."""
    headings = [
        f"[{name}]" for name, table in TABLES_BY_HEADING.items() if key in table.model_fields
    ]
    if not headings:
        return None
    return (
        f"{_spell(table_keys)} has an unknown key {quote(key)}. "
        f"Move it under {' or '.join(headings)}."
    )


def _where_to_add(place: Keys, keys: list[str]) -> str:
    if keys == ["session"]:
        return "Add a [session] table."
    if len(place) == 1:
        return f"Add a [{dotted(*keys, 'NAME')}] table."
    if isinstance(place[-2], int):
        return f"Add it to entry {place[-2] + 1} of {dotted(*keys[:-1])}."
    return f"Add it under [{dotted(*keys[:-1])}]."


def _is_band(keys: list[str]) -> bool:
    return keys[:-1] == ["analysis", "bands"]


def _should_be_a_name(keys: list[str]) -> bool:
    """Whether the last key is where a name belongs, as in [sites.NAME]."""
    if len(keys) == 2:
        return keys[0] in ("sites", "participants", "experimenters", "stimuli")
    return len(keys) == 4 and keys[2] == "amplifiers"


def _show(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return f"{value}, a date or time"
    text = quote(value)
    return text if len(text) <= MAX_SHOWN else f"{text[:MAX_SHOWN]}\u2026"
