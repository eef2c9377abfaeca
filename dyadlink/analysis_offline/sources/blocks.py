"""Finds a session's blocks and turns among its markers."""

import math
from collections.abc import Iterable

from dyadlink.analysis_offline.study import MarkedSpan
from dyadlink.analysis_online.summary.blocks import BlockRules, BlockTimeline
from dyadlink.config.protocol import MOVED, Label

RESUMED = f"protocol {MOVED['resume']}"


def marked_blocks(markers: Iterable[tuple[float, str]], seconds: float) -> list[MarkedSpan]:
    """Those that the engine finds in times and texts, but whole across a pause."""
    rules = BlockRules({})
    timeline = BlockTimeline()
    resumed_s = []
    for time_s, text in markers:
        resumed_s += [time_s] * text.startswith(RESUMED)
        if time_s < seconds and (edge := rules.boundary(time_s, text)):
            timeline.add(edge)
    ended = list(timeline.advance(math.inf))
    ended += [(timeline.open, seconds)] if timeline.open else []
    blocks: list[MarkedSpan] = []
    for block, end_s in ended:
        label = Label.read(block.name)
        span = (block.start_s, end_s)
        is_resumed = any(abs(block.start_s - time_s) < 0.01 for time_s in resumed_s)
        if blocks and is_resumed and blocks[-1].label == label:
            blocks[-1].spans.append(span)
        else:
            blocks.append(MarkedSpan(label, [span]))
    return blocks
