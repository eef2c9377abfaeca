"""Where a site sends its live values, and which markers bound a block: see docs/results.md."""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import HostAndPort, Name
from dyadlink.text import fold, quote

MAX_OSC_TARGETS = 8
MAX_BLOCK_NAMES = 256


def _targets(value: object) -> object:
    if value is False or (isinstance(value, str) and fold(value) == "off"):
        return []
    return value if isinstance(value, list | tuple) else [value]


def _marker_texts(value: object) -> tuple[str, ...]:
    """A trigger's code may be written as a number."""
    given = value if isinstance(value, list | tuple) else [value]
    if not all(type(text) in (str, int) and str(text).strip() for text in given):
        raise ValueError(f'is {quote(value)}. Give a marker\'s text, as in "rest begins".')
    return tuple(str(text) for text in given)


def _measure(name: str) -> str:
    name = re.sub(r"[\s-]+", "_", fold(name))
    return "interbrain" if name == "plv" else name


MarkerTexts = Annotated[tuple[str, ...], PlainValidator(_marker_texts)]


class BlockMarkers(ConfigTable):
    """The lab's own markers for one kind of block."""

    start: MarkerTexts
    end: MarkerTexts = ()


def _distinct_starts(blocks: dict[str, BlockMarkers]) -> dict[str, BlockMarkers]:
    opens: dict[str, str] = {}
    for name, markers in blocks.items():
        for text in markers.start:
            if opens.setdefault(fold(text), name) != name:
                raise ValueError(
                    f"starts both {quote(opens[fold(text)])} and {quote(name)} at the marker "
                    f"{quote(text)}. Blocks do not overlap: give each its own."
                )
    return blocks


NamedBlocks = Annotated[
    dict[Name, BlockMarkers], Field(max_length=MAX_BLOCK_NAMES), AfterValidator(_distinct_starts)
]


class SiteResults(ConfigTable):
    """`rvalues` is the measure that goes out in Hybrid Harmony's layout."""

    osc: Annotated[
        tuple[HostAndPort, ...], Field(max_length=MAX_OSC_TARGETS), BeforeValidator(_targets)
    ] = ()
    hybrid_harmony: bool = False
    rvalues: Annotated[str, AfterValidator(_measure)] = "interbrain"
