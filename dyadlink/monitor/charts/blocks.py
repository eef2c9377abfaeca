"""The means of the blocks that have ended, for the pair that a page compares."""

from typing import Any

from dyadlink.config.protocol import Label
from dyadlink.monitor.charts.messages import BlockScores, ChartSchema, Link


def describe_blocks(outline: ChartSchema, link: Link, blocks: list[BlockScores]) -> dict[str, Any]:
    """Each block's `scores` are by measure, and then (value | chance | share above, bands)."""
    measures = [link[0], "interbrain_partial"] if link[0] == "interbrain" else [link[0]]
    places = {
        measure: outline.links.index(one)
        for measure in measures
        if (one := (measure, *link[1:])) in outline.links
    }
    return {
        "blocks": [
            {
                "name": str(Label.read(block.name)),
                "start_s": block.start_s,
                "end_s": block.end_s,
                "scores": {measure: block.scores[:, at] for measure, at in places.items()},
            }
            for block in blocks
        ]
    }
