"""A site's `results` table, and `[analysis.blocks]`. docs/results.md says what each key does."""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import HostAndPort, Name, as_list, as_list_or_empty_if_off
from dyadlink.text import fold, quote

MAX_OSC_TARGETS = 8
MAX_BLOCK_NAMES = 256


def _read_marker_texts(value: object) -> tuple[str, ...]:
    """A trigger's code may be written as a number."""
    given = as_list(value)
    if not all(type(text) in (str, int) and str(text).strip() for text in given):
        raise ValueError(f'is {quote(value)}. Give a marker\'s text, as in "rest begins".')
    return tuple(str(text) for text in given)


def _read_measure(name: str) -> str:
    name = re.sub(r"[\s-]+", "_", fold(name))
    return "interbrain" if name == "plv" else name


MarkerTexts = Annotated[tuple[str, ...], PlainValidator(_read_marker_texts)]


class BlockMarkers(ConfigTable):
    """The lab's own markers that start and end one kind of experimental block."""

    start: MarkerTexts
    end: MarkerTexts = ()


def _check_distinct_starts(blocks: dict[str, BlockMarkers]) -> dict[str, BlockMarkers]:
    blocks_by_start: dict[str, str] = {}
    for name, markers in blocks.items():
        for text in markers.start:
            first = blocks_by_start.setdefault(fold(text), name)
            if first != name:
                raise ValueError(
                    f"starts both {quote(first)} and {quote(name)} at the marker "
                    f"{quote(text)}. Blocks do not overlap: give each its own."
                )
    return blocks


NamedBlocks = Annotated[
    dict[Name, BlockMarkers],
    Field(max_length=MAX_BLOCK_NAMES),
    AfterValidator(_check_distinct_starts),
]


class SiteResults(ConfigTable):
    """Where a site sends its live values. `rvalues` is the measure sent to Hybrid Harmony."""

    osc: Annotated[
        tuple[HostAndPort, ...],
        Field(max_length=MAX_OSC_TARGETS),
        BeforeValidator(as_list_or_empty_if_off),
    ] = ()
    hybrid_harmony: bool = False
    rvalues: Annotated[str, AfterValidator(_read_measure)] = "interbrain"
