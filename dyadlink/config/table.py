"""The class from which every table of the session file derives."""

import re
from collections import Counter
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, model_validator

from dyadlink.text import INVISIBLE, as_it_looks, lookup, nearest, quote, suggest

# A space, and the two no-break spaces that come along with pasted text.
SPACES = " \u00a0\u202f"
# With more digits, a whole number may not fit 64 bits.
NUMBER = re.compile(r"-?\d{1,18}(\.\d+)?", re.ASCII)


class WrongKeyError(ValueError):
    """Raised by the validator of a whole table, about one of its keys.

    Like every validator's message, `rest_of_sentence` follows the table's name in the error.
    """

    def __init__(self, key: str, rest_of_sentence: str) -> None:
        super().__init__(rest_of_sentence)
        self.key = key


class UnknownKeyError(WrongKeyError):
    """A key that the table does not have. `is_misspelt` if it resembles one of the `known`."""

    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(key, f"has an unknown key {quote(key)}. {suggest(key, known)}")
        self.is_misspelt = nearest(key, known) is not None


class NumberExpectedError(ValueError):
    """A value that should be a number or numbers, and may have been typed with a decimal comma."""


class ConfigTable(BaseModel):
    """A table of the session file. An unknown key is an error, and a choice has any letter case."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_and_normalise(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        types = {field.alias or name: field.annotation for name, field in cls.model_fields.items()}
        for key, value in table.items():
            if key not in types:
                raise UnknownKeyError(key, list(types))
            # Left to pydantic, sidetone_db = true would mean 1 dB.
            if value is True and bool not in _type_parts(types[key]):
                raise WrongKeyError(
                    key, f"has {key} = true, but that is no switch. Give it a value."
                )
            if isinstance(value, dict):
                _refuse_lookalike_names(key, value)
        return {key: _normalise(value, types[key]) for key, value in table.items()}


def _refuse_lookalike_names(key: str, named: dict[str, Any]) -> None:
    """Of two names that look alike, pydantic would keep only the last."""
    counts = Counter(as_it_looks(name) for name in named)
    if len(counts) < len(named):
        name, _ = counts.most_common(1)[0]
        raise WrongKeyError(
            key, f"has {quote(name)} twice in {key}, with other spaces. Spell it one way."
        )


def _type_parts(annotation: object) -> list[object]:
    """Returns all the types and literal values that an annotation is made of."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    parts = [annotation]
    for inner in get_args(annotation):
        parts += _type_parts(inner)
    return parts


def _normalise(value: object, annotation: object) -> object:
    """Returns a value as its author meant it.

    Text loses its invisible characters, a quoted number becomes a number, and a choice gets the
    spelling of the annotation.
    """
    if isinstance(value, list):
        return [_normalise(entry, annotation) for entry in value]
    if not isinstance(value, str):
        return value
    text = INVISIBLE.sub("", value).strip(SPACES)
    parts = _type_parts(annotation)
    is_numeric = str not in parts and (int in parts or float in parts)
    if is_numeric and NUMBER.fullmatch(text):
        return float(text) if "." in text else int(text)
    choices = [part for part in parts if isinstance(part, str)]
    return lookup(text, choices) or text
