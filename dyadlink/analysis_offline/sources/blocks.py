"""Finds the experimental blocks and turns of a study's session in its markers."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from dyadlink.analysis_offline.study import MarkedSpan, StudyDyad
from dyadlink.analysis_online.summary.blocks import BlockRules, find_blocks, replaced_numbers
from dyadlink.config.protocol import Label
from dyadlink.config.results import BlockMarkers


def marked_blocks(
    markers: Iterable[tuple[float, str]], named: Mapping[str, BlockMarkers], end_s: float
) -> list[MarkedSpan]:
    """Returns the blocks that the live means and the report find, with their participants' roles.

    A marker is (time in seconds, text). `named` is the session's `[analysis.blocks]`.
    """
    blocks = find_blocks(markers, BlockRules(named), end_s)
    replaced = replaced_numbers(blocks)
    return [
        MarkedSpan(Label.read(block.name), list(block.spans), block.number in replaced)
        for block in blocks
    ]


def without_replaced_blocks(dyad: StudyDyad) -> StudyDyad:
    """Leaves out each block that a repeat has replaced, and its data, and notes that."""
    replaced = [block for block in dyad.blocks if block.is_replaced]
    spans = [span for block in replaced for span in block.spans]
    participants = {
        name: replace(participant, bad_spans=[*participant.bad_spans, *spans])
        for name, participant in dyad.participants.items()
    }
    notes = [
        f"The block {block.label} from {block.spans[0][0]:.1f} to {block.spans[-1][1]:.1f} s was "
        "repeated, and is left out."
        for block in replaced
    ]
    blocks = [block for block in dyad.blocks if not block.is_replaced]
    return replace(dyad, participants=participants, blocks=blocks, notes=[*dyad.notes, *notes])
