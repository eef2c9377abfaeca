"""Parses units of voltage and magnetic field, as vendors' software and people spell them."""

import re
from typing import NamedTuple

from dyadlink.signals import si_unit
from dyadlink.text import fold

# The unit of numbers whose source has not said what they are.
UNKNOWN = "unknown"
# Each prefix's power of ten.
PREFIXES = {
    "": 0,
    "m": -3,
    "milli": -3,
    "u": -6,
    "\u03bc": -6,
    "mu": -6,
    "micro": -6,
    "mikro": -6,
    # The micro sign of UTF-8 misread as a code page, and that of a code page misread as UTF-8.
    fold("\u00b5".encode().decode("cp1252")): -6,
    "\ufffd": -6,
    "n": -9,
    "nano": -9,
    "p": -12,
    "pico": -12,
    "f": -15,
    "femto": -15,
}
FACTOR = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
IGNORED = re.compile(r"[][()\s_-]")
UNIT = re.compile(
    rf"[*x]?(?P<prefix>{'|'.join(PREFIXES)})(?:(?P<volts>volts?|v)|(?:teslas?|t)"
    r"(?P<per_length>(?:/|per)(?P<centi>c|centi)?(?:m|met(?:re|er)))?)"
)
# No amplifier has a unit outside these, and 0 would erase the data.
MIN_SCALE = 1e-30
MAX_SCALE = 1e10


class Unit(NamedTuple):
    """A unit: numbers in it, times `scale`, are in the SI unit `si`."""

    si: str
    scale: float


def read_unit(text: str) -> Unit | None:
    """Returns the unit in a text such as "fT/cm" or "0.1 uV", or None if there is none."""
    text = fold(text)
    factor = 1.0
    if number := FACTOR.match(text):
        factor = float(number[0])
        text = text[number.end() :]
    match = UNIT.fullmatch(IGNORED.sub("", text))
    if not match:
        return None
    exponent = PREFIXES[match["prefix"]]
    if match["centi"]:
        exponent += 2
    scale = 10.0**exponent * factor
    if not MIN_SCALE < scale < MAX_SCALE:
        return None
    if match["volts"]:
        return Unit(si_unit("eeg"), scale)
    return Unit(si_unit("grad" if match["per_length"] else "mag"), scale)
