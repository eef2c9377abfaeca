"""Finds the experimental blocks and turns of a study's session in its markers."""

from collections.abc import Iterable, Mapping

from dyadlink.analysis_offline.study import MarkedSpan
from dyadlink.analysis_online.summary.blocks import BlockRules, find_blocks
from dyadlink.config.protocol import Label
from dyadlink.config.results import BlockMarkers


def marked_blocks(
    markers: Iterable[tuple[float, str]], named: Mapping[str, BlockMarkers], end_s: float
) -> list[MarkedSpan]:
    """Returns the blocks that the live means and the report find, with their participants' roles.

    A marker is (time in seconds, text). `named` is the session's `[analysis.blocks]`.
    """
    blocks = find_blocks(markers, BlockRules(named), end_s)
    return [MarkedSpan(Label.read(block.name), list(block.spans)) for block in blocks]
