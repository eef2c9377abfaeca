"""Units as vendors' programs and people spell them."""

import re
from typing import NamedTuple

from dyadlink.signals import si_unit
from dyadlink.text import fold

# The unit of numbers whose source has not said what they are.
UNKNOWN = "unknown"
PREFIXES = {"": 0, "m": -3, "u": -6, "\u03bc": -6, "n": -9, "p": -12, "f": -15}
PREFIXES |= {"milli": -3, "micro": -6, "nano": -9, "pico": -12, "femto": -15}
PREFIXES |= {"mikro": -6, "mu": -6}
# The micro sign of UTF-8 misread as a code page, and that of a code page misread as UTF-8.
PREFIXES |= {fold("\u00b5".encode().decode("cp1252")): -6, "\ufffd": -6}
STEP = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
# Matched without spaces, brackets, hyphens and underscores.
UNIT = re.compile(
    rf"[*x]?(?P<prefix>{'|'.join(PREFIXES)})(?:(?P<volts>volts?|v)|(?:teslas?|t)"
    r"(?P<per_length>(?:/|per)(?P<centi>c|centi)?(?:m|met(?:re|er)))?)"
)


class Unit(NamedTuple):
    """Numbers in this unit, times `scale`, are in `si`."""

    si: str
    scale: float


def read_unit(text: str) -> Unit | None:
    """A unit of voltage or of magnetic field, perhaps after a number, as in "0.1 uV"."""
    text = fold(text)
    step = STEP.match(text)
    match = UNIT.fullmatch(re.sub(r"[][()\s_-]", "", text[step.end() if step else 0 :]))
    if not match:
        return None
    scale = 10.0 ** (PREFIXES[match["prefix"]] + (2 if match["centi"] else 0))
    scale *= float(step[0]) if step else 1.0
    kind = "eeg" if match["volts"] else "grad" if match["per_length"] else "mag"
    return Unit(si_unit(kind), scale) if 1e-30 < scale < 1e10 else None
