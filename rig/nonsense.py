"""Makes up messages by walking their schema, so that a new field is fuzzed from its first day."""

import importlib
import math
from pathlib import Path

from msgspec import inspect

import dyadlink
from dyadlink.streaming.codec import Codec

TEXTS = ["", "\0", "a\tb\r\n", "../../x", "<b>&", "=1+1", "\x1b[2J", "{0}%s", "\ufffe", "ä" * 300]
FLOATS = [0.0, -0.0, 5e-324, -1.0, 0.5, 1e9, -1e9, 3e38, 1.7e308, math.inf, -math.inf, math.nan]
INTEGERS = [0, 1, -1, 255, 2**31, 2**53, 2**63 - 1, -(2**63)]
SAMPLES = [b"\0" * 4, b"\xff" * 4, b"\0\0\x80\x7f", b"\xff\xff\x7f\x7f", b"\0\0\x80\x3f"]


def codecs():
    """Every codec that a module of the product keeps, by the module's name."""
    root = Path(dyadlink.__file__).parent
    found = {}
    for path in sorted(root.rglob("*.py")):
        if "= Codec(" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            for value in vars(importlib.import_module(name)).values():
                if isinstance(value, Codec):
                    found[name] = value
    return found


class Inventor:
    """Its values are within the schema and otherwise absurd.

    `likely` has choices by a field's name, or functions that give one. They are mostly taken, so
    that a message gets past the first checks.
    """

    def __init__(self, rng, likely=None):
        self._rng = rng
        self.likely = likely or {}

    def pick(self, choices):
        return choices[self._rng.integers(len(choices))]

    def value(self, kind, name=""):
        """For a type as `msgspec.inspect` describes it, as builtins."""
        if name in self.likely and self._rng.random() < 0.85:
            choice = self.pick(self.likely[name])
            return choice() if callable(choice) else choice
        match kind:
            case inspect.Metadata():
                return self.value(kind.type)
            case inspect.UnionType():
                return self.value(self.pick(kind.types))
            case inspect.StructType():
                return self._struct(kind)
            case inspect.LiteralType():
                return self.pick(kind.values)
            case inspect.EnumType():
                return self.pick(list(kind.cls)).value
            case inspect.TupleType():
                return [self.value(item) for item in kind.item_types]
            case inspect.CollectionType():
                return [self.value(kind.item_type) for _ in range(self._length(kind))]
            case inspect.DictType():
                pair = kind.key_type, kind.value_type
                return dict(map(self.value, pair) for _ in range(self._length(kind)))
        return self._scalar(kind)

    def damaged(self, raw):
        raw = bytearray(raw)
        rng = self._rng
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(raw) + 1)
            size = self.pick([1, 1, 2, 8, 600])
            # Besides noise: lists of four billion, and lists and maps within each other.
            new = [rng.bytes(size), b"\xdd\xff\xff\xff\xff", b"\x91" * size, b"\x81\xa1x" * size**2]
            raw[at : at + size * (rng.random() < 0.8)] = self.pick([*new, b""])
        return bytes(raw)

    def _struct(self, kind):
        values = {field.encode_name: self.value(field.type, field.name) for field in kind.fields}
        values = ({kind.tag_field: kind.tag} if kind.tag_field else {}) | values
        return list(values.values()) if kind.array_like else values

    def _length(self, kind):
        return min(max(self.pick([0, 1, 1, 2, 3]), kind.min_length or 0), kind.max_length or 3)

    def _scalar(self, kind):
        match kind:
            case inspect.NoneType():
                return None
            case inspect.BoolType():
                return self.pick([False, True])
            case inspect.StrType():
                text = self.pick([*TEXTS, "x" * (kind.max_length or 5000)])
                return text[: kind.max_length].ljust(kind.min_length or 0, "x")
            case inspect.BytesType():
                return self.pick(SAMPLES) * max(kind.min_length or 0, self.pick([0, 1, 32, 512]))
            case inspect.IntType() | inspect.FloatType():
                low, high = (
                    next((bound for bound in pair if bound is not None), None)
                    for pair in ((kind.ge, kind.gt), (kind.le, kind.lt))
                )
                own = INTEGERS if isinstance(kind, inspect.IntType) else FLOATS
                inside = [n for n in own if (low is None or n > low) and (high is None or n < high)]
                return self.pick(inside + [n for n in (kind.ge, kind.le) if n is not None])
            case inspect.AnyType():
                return self.pick([*TEXTS, *FLOATS, None, [[]]])
        raise NotImplementedError(f"Teach the Inventor to make up a {kind}.")
