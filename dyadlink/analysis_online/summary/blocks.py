"""Turns markers into blocks: named stretches of a session, of which one is open at a time."""

import heapq
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from dyadlink.config.results import BlockMarkers
from dyadlink.text import fold

_OURS = re.compile(r"block[ _:/]+(.+)", re.IGNORECASE)
_ENDS = re.compile(r"(.*[ _:/])?end", re.IGNORECASE)
# Forgives rounding in a marker that falls exactly on a window's edge.
MARGIN_S = 1e-6
# Bounds what markers stamped far in the future can make a site hold.
MAX_PENDING_BOUNDARIES = 10_000


@dataclass(frozen=True, order=True)
class BlockBoundary:
    """What a marker does. At one moment, edges that only close come first, at every site.

    `closes` names the blocks that it closes; None is any.
    """

    time_s: float
    opens: str
    text: str
    closes: frozenset[str] | None = field(compare=False)


@dataclass(frozen=True)
class MarkedBlock:
    """They are numbered from 1."""

    number: int
    name: str
    start_s: float


class BlockRules:
    def __init__(self, named: Mapping[str, BlockMarkers]) -> None:
        self._opens = {fold(text): name for name, block in named.items() for text in block.start}
        self._closes: dict[str, set[str]] = {}
        for name, block in named.items():
            for text in block.end:
                self._closes.setdefault(fold(text), set()).add(name)

    def boundary(self, time_s: float, text: str) -> BlockBoundary | None:
        """None for a marker that has nothing to do with blocks."""
        key = fold(text)
        if key in self._opens or key in self._closes:
            closes = frozenset(self._closes.get(key, ()))
            return BlockBoundary(time_s, self._opens.get(key, ""), text, closes)
        if not (ours := _OURS.fullmatch(" ".join(text.split()))):
            return None
        if _ENDS.fullmatch(ours[1]):
            return BlockBoundary(time_s, "", text, None)
        return BlockBoundary(time_s, ours[1], text, frozenset())


class BlockTimeline:
    """Takes edges in any order, and acts on them in the order of time.

    `missed` counts those that came after their time had been passed, or found no room.
    """

    def __init__(self) -> None:
        self.open: MarkedBlock | None = None
        self.count = 0
        self.missed = 0
        self._waiting: list[BlockBoundary] = []
        self._passed_s = -float("inf")

    def add(self, edge: BlockBoundary) -> None:
        is_full = len(self._waiting) >= MAX_PENDING_BOUNDARIES
        self.missed += is_full or edge.time_s < self._passed_s
        if not is_full:
            heapq.heappush(self._waiting, edge)

    def advance(self, until_s: float) -> Iterator[tuple[MarkedBlock, float]]:
        """Each block that closes before `until_s`, with its end."""
        self._passed_s = until_s - MARGIN_S
        while self._waiting and self._waiting[0].time_s < self._passed_s:
            edge = heapq.heappop(self._waiting)
            block = self.open
            is_its_end = block and (edge.closes is None or block.name in edge.closes)
            if block and (is_its_end or edge.opens):
                self.open = None
                yield block, max(block.start_s, edge.time_s)
            # A marker that both starts and ends a block does so by turns.
            if edge.opens and not (block and is_its_end and block.name == edge.opens):
                self.count += 1
                self.open = MarkedBlock(self.count, edge.opens, edge.time_s)
