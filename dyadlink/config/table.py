"""The class from which every table of the session file derives."""

import re
from collections import Counter
from typing import Any, Literal, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    model_validator,
)

from dyadlink.text import INVISIBLE, as_it_looks, lookup, quote, suggest


class WrongKeyError(ValueError):
    """From the validator of a whole table, about one key of it."""

    def __init__(self, key: str, rest_of_sentence: str) -> None:
        super().__init__(rest_of_sentence)
        self.key = key


class ConfigTable(BaseModel):
    """A table of the session file. An unknown key is an error, and a choice has any letter case."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        kinds = {field.alias or name: field.annotation for name, field in cls.model_fields.items()}
        for key, value in table.items():
            if key not in kinds:
                raise WrongKeyError(key, f"has an unknown key {quote(key)}. {suggest(key, kinds)}")
            # Left to pydantic, sidetone_db = true would mean 1 dB.
            if value is True and bool not in _parts(kinds[key]):
                raise WrongKeyError(
                    key, f"has {key} = true, but that is no switch. Give it a value."
                )
            # And of two names that look alike, only the last would be kept.
            names = [as_it_looks(name) for name in value] if isinstance(value, dict) else []
            if len(set(names)) < len(names):
                twice = quote(Counter(names).most_common(1)[0][0])
                raise WrongKeyError(
                    key, f"has {twice} twice in {key}, with other spaces. Spell it one way."
                )
        return {key: _as_meant(value, kinds[key]) for key, value in table.items()}


def _parts(kind: object) -> list[object]:
    """All the types and literal values that a type is made of."""
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [kind, *(part for inner in get_args(kind) for part in _parts(inner))]


def _as_meant(value: object, kind: object) -> object:
    """Text without what cannot be seen in it, a quoted number, or a choice as it is spelled."""
    if isinstance(value, list):
        return [_as_meant(entry, kind) for entry in value]
    if not isinstance(value, str):
        return value
    value = INVISIBLE.sub("", value).strip(" \u00a0\u202f")
    parts = _parts(kind)
    is_numeric = str not in parts and (int in parts or float in parts)
    if is_numeric and re.fullmatch(r"-?\d{1,18}(\.\d+)?", value, re.A):
        return float(value) if "." in value else int(value)
    return lookup(value, (part for part in parts if isinstance(part, str))) or value
