"""Finds experimental blocks, the named parts of a session, in its markers.

`BlockRules` says what a marker does, and `BlockTimeline` applies those boundaries in time order.
The live means drive a timeline as the markers arrive. The report and `analyze` have all markers at
once, and call `find_blocks`, which drives the same timeline. So all three find the same blocks:

- One block is open at a time. The next block, or the session's end, closes it.
- A block that the protocol pauses and resumes is one block, with a span on each side of the pause.
- A block that the protocol runs again is a new block. If the operator had it repeated, it
  `replaces` the spoiled run, which then counts in no mean across blocks.
"""

import enum
import heapq
import math
import re
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from dyadlink.config.protocol import MOVED
from dyadlink.config.results import BlockMarkers
from dyadlink.text import fold

# "block rest", "block/rest" and the like, which need no entry in the session file.
_BLOCK_MARKER = re.compile(r"block[ _:/]+(.+)", re.IGNORECASE)
# What follows "block" in "block end" or "block rest end".
_END = re.compile(r"(.*[ _:/])?end", re.IGNORECASE)

# Allows for rounding in a marker that falls exactly on a window's edge.
MARGIN_S = 1e-6
# A protocol gives an operator's action the same time as the block marker that it causes. They
# count as simultaneous within this, which allows for a file that rounds times to its samples.
SIMULTANEOUS_S = 0.01
# These two limit the memory that a flood of markers can take: with timestamps far in the future,
# or with pauses of one block.
MAX_PENDING_BOUNDARIES = 10_000
MAX_SPANS = 1000
# A repeat is of the latest block. It takes effect a second later, when the next may have begun.
N_REPEATABLE = 2


class ProtocolAction(enum.Enum):
    """What an operator did to the protocol. Each value is how that action's marker begins."""

    PAUSE = f"protocol {MOVED['pause']}"
    RESUME = f"protocol {MOVED['resume']}"
    SKIP = f"protocol {MOVED['skip']}"
    REPEAT = f"protocol {MOVED['repeat']}"
    GOTO = f"protocol {MOVED['goto']}"


@dataclass(frozen=True, order=True)
class BlockBoundary:
    """What one marker does to the blocks.

    Boundaries sort by time. Of simultaneous ones, those that open no block come first, and the
    marker's text settles the rest, so that every site applies them in the same order.
    """

    time_s: float
    opens: str  # the name of the block that it opens, or "" for none
    text: str
    # The names of the blocks that it closes. None stands for any block.
    closes: frozenset[str] | None = field(default=frozenset(), compare=False)
    action: ProtocolAction | None = field(default=None, compare=False)


@dataclass(frozen=True)
class MarkedBlock:
    """An experimental block. A session's blocks are numbered from 1.

    `spans` has its (start, end) in seconds, or several of those if it was paused. While the block
    is open, its last span ends at infinity. `replaces` is the number of the block that it repeats.
    """

    number: int
    name: str
    spans: tuple[tuple[float, float], ...]
    replaces: int | None = None

    @property
    def start_s(self) -> float:
        return self.spans[0][0]

    @property
    def end_s(self) -> float:
        return self.spans[-1][1]

    def contains(self, start_s: float, end_s: float) -> bool:
        """Returns whether a window lies wholly inside one of the spans."""
        return any(
            span_start_s <= start_s + MARGIN_S and end_s - MARGIN_S <= span_end_s
            for span_start_s, span_end_s in self.spans
        )

    def ended_at(self, end_s: float) -> Self:
        """Returns this block with its last span closed. A late marker cannot make that negative."""
        start_s = self.spans[-1][0]
        last_span = (start_s, max(start_s, end_s))
        return replace(self, spans=(*self.spans[:-1], last_span))

    def resumed_at(self, start_s: float) -> Self:
        """Returns this block with one more span, which is open."""
        return replace(self, spans=(*self.spans, (start_s, math.inf)))


class BlockRules:
    """Which markers open and close blocks. `named` is the session file's `[analysis.blocks]`."""

    def __init__(self, named: Mapping[str, BlockMarkers]) -> None:
        # By a marker's folded text: the block that it opens, and the blocks that it closes.
        self._opens: dict[str, str] = {}
        self._closes: dict[str, set[str]] = {}
        for name, markers in named.items():
            for text in markers.start:
                self._opens[fold(text)] = name
            for text in markers.end:
                self._closes.setdefault(fold(text), set()).add(name)

    def boundary(self, time_s: float, text: str) -> BlockBoundary | None:
        """Returns what a marker does, or None if it has nothing to do with blocks."""
        key = fold(text)
        if key in self._opens or key in self._closes:
            closes = frozenset(self._closes.get(key, ()))
            return BlockBoundary(time_s, self._opens.get(key, ""), text, closes)
        for action in ProtocolAction:
            if text.startswith(action.value):
                # Moved ahead, so that it is applied before the block marker that it explains.
                return BlockBoundary(time_s - SIMULTANEOUS_S, "", text, action=action)
        match = _BLOCK_MARKER.fullmatch(" ".join(text.split()))
        if match is None:
            return None
        name = match[1]
        if _END.fullmatch(name):
            return BlockBoundary(time_s, "", text, closes=None)
        return BlockBoundary(time_s, name, text)


class BlockTimeline:
    """The blocks of a running session. It takes boundaries in any order, and applies them by time.

    `n_late` counts the boundaries that came after their time had been passed, or found no room.
    `revision` grows whenever a boundary is added or applied.
    """

    def __init__(self) -> None:
        self.open: MarkedBlock | None = None
        self.n_blocks = 0
        self.n_late = 0
        self.revision = 0
        self._paused: MarkedBlock | None = None
        self._last_action: BlockBoundary | None = None
        self._latest: deque[MarkedBlock] = deque(maxlen=N_REPEATABLE)
        self._is_repeating = False  # the next block that opens is a repeat
        self._pending: list[BlockBoundary] = []  # a heap
        self._passed_s = -math.inf

    def add(self, boundary: BlockBoundary) -> None:
        self.revision += 1
        is_full = len(self._pending) >= MAX_PENDING_BOUNDARIES
        if is_full or boundary.time_s < self._passed_s:
            self.n_late += 1
        if not is_full:
            heapq.heappush(self._pending, boundary)

    def advance(self, until_s: float) -> list[MarkedBlock]:
        """Applies the boundaries before `until_s`, and returns the blocks that they complete.

        A paused block is not complete until it is certain that it will not be resumed.
        """
        self._passed_s = until_s - MARGIN_S
        completed = []
        while self._pending and self._pending[0].time_s < self._passed_s:
            self.revision += 1
            completed += self._apply(heapq.heappop(self._pending))
        return completed

    def finish(self, end_s: float) -> list[MarkedBlock]:
        """Ends the session at `end_s`, and returns the remaining blocks."""
        completed = self.advance(end_s)
        completed += self._complete_paused()
        if self.open:
            completed.append(self.open.ended_at(end_s))
            self.open = None
        return completed

    def _apply(self, boundary: BlockBoundary) -> list[MarkedBlock]:
        """Returns the blocks that one boundary completes."""
        if boundary.action:
            self._last_action = boundary
            if boundary.action in (ProtocolAction.REPEAT, ProtocolAction.GOTO):
                self._is_repeating = boundary.action is ProtocolAction.REPEAT
            if boundary.action in (ProtocolAction.PAUSE, ProtocolAction.RESUME):
                return []
            return self._complete_paused()

        completed = []
        opens = boundary.opens
        if self.open:
            is_its_end = boundary.closes is None or self.open.name in boundary.closes
            if is_its_end or opens:
                ended = self.open.ended_at(boundary.time_s)
                self.open = None
                if not opens and self._is_caused_by(ProtocolAction.PAUSE, boundary):
                    self._paused = ended
                else:
                    completed.append(ended)
                # A marker that both starts and ends a block does so alternately.
                if is_its_end and ended.name == opens:
                    return completed
        if opens:
            completed += self._open(boundary)
        return completed

    def _open(self, boundary: BlockBoundary) -> list[MarkedBlock]:
        """Resumes the paused block, or else returns it as complete and opens a new one."""
        paused = self._paused
        if (
            paused is not None
            and paused.name == boundary.opens
            and len(paused.spans) < MAX_SPANS
            and self._is_caused_by(ProtocolAction.RESUME, boundary)
        ):
            self._paused = None
            self.open = paused.resumed_at(boundary.time_s)
            return []
        self.n_blocks += 1
        spans = ((boundary.time_s, math.inf),)
        self.open = MarkedBlock(
            self.n_blocks, boundary.opens, spans, self._repeated(boundary.opens)
        )
        self._latest.append(self.open)
        self._is_repeating = False
        return self._complete_paused()

    def _repeated(self, name: str) -> int | None:
        """Returns the number of the block that a new one of this name repeats, if any."""
        if not self._is_repeating:
            return None
        return max((block.number for block in self._latest if block.name == name), default=None)

    def _complete_paused(self) -> list[MarkedBlock]:
        paused = self._paused
        self._paused = None
        return [paused] if paused else []

    def _is_caused_by(self, action: ProtocolAction, boundary: BlockBoundary) -> bool:
        last = self._last_action
        if last is None or last.action is not action:
            return False
        action_s = last.time_s + SIMULTANEOUS_S  # `BlockRules` has moved it ahead
        return abs(boundary.time_s - action_s) <= SIMULTANEOUS_S


def find_blocks(
    markers: Iterable[tuple[float, str]], rules: BlockRules, end_s: float
) -> list[MarkedBlock]:
    """Returns the blocks of a session that ends at `end_s`. A marker is (time in seconds, text)."""
    boundaries = (rules.boundary(time_s, text) for time_s, text in markers if time_s < end_s)
    timeline = BlockTimeline()
    blocks = []
    for boundary in sorted(filter(None, boundaries)):
        # Advancing as it goes keeps a long session below the limit on pending boundaries.
        blocks += timeline.advance(boundary.time_s)
        timeline.add(boundary)
    return blocks + timeline.finish(end_s)


def replaced_numbers(blocks: Iterable[MarkedBlock]) -> set[int]:
    """Returns the numbers of those that a repeat has replaced."""
    return {block.replaces for block in blocks if block.replaces is not None}
