"""A protocol and a seed become a list of steps."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from dyadlink.config.protocol import MAX_SEED, Label, Protocol, ProtocolBlock

T = TypeVar("T")

# Forgives rounding in a stimulus that falls exactly on the end of a stretch.
MARGIN_S = 1e-7


@dataclass(frozen=True)
class ProtocolStep:
    """A block or one of its turns, or the gap before it, which has the same `number`."""

    number: int
    is_gap: bool
    duration_s: float
    label: Label
    block: ProtocolBlock
    waits: bool = False

    def __str__(self) -> str:
        return f"{'the gap before ' * self.is_gap}block {self.number} ({self.label})"

    @property
    def n_stimuli(self) -> int:
        return len(self._counts(0, self.duration_s))

    def stimuli(self, seed: int, from_s: float, until_s: float) -> Iterator[tuple[float, str]]:
        """Those that begin within these seconds of the step. Each round has an order of its own."""
        names = self.block.stimuli
        for count in self._counts(from_s, until_s):
            rounds, at = divmod(count, len(names))
            order = _shuffled(names, f"{seed} stimuli {self.number} {rounds}")
            yield count * (self.block.every_s or 0.0), order[at]

    def _counts(self, from_s: float, until_s: float) -> range:
        if self.is_gap or not self.block.stimuli:
            return range(0)
        every_s = self.block.every_s or 2 * self.duration_s
        return range(*(math.ceil((s - MARGIN_S) / every_s) for s in (from_s, until_s)))


def seed_of(protocol: Protocol, session_id: str) -> int:
    """With none in the file, each session has its own, so that no two dyads share an order."""
    return _draw(session_id) % (MAX_SEED + 1) if protocol.seed is None else protocol.seed


def make_steps(protocol: Protocol, participants: list[str], seed: int) -> list[ProtocolStep]:
    listed = [name for name, block in protocol.blocks.items() for _ in range(block.repeat)]
    drawn = iter(_shuffled((n for n in listed if protocol.blocks[n].shuffle), f"{seed} blocks"))
    steps: list[ProtocolStep] = []
    number = 0
    for place, name in enumerate(
        [next(drawn) if protocol.blocks[n].shuffle else n for n in listed]
    ):
        block = protocol.blocks[name]
        labels = [label for label, _ in block.parts(name, participants)]
        if block.shuffle_speakers:
            labels = _shuffled(labels, f"{seed} speakers {place}")
        gap_s = protocol.gap_s if block.gap_s is None else block.gap_s
        for turn, label in enumerate(labels):
            number += 1
            waits = block.wait and turn == 0
            if gap_s:
                steps.append(ProtocolStep(number, True, gap_s, label, block, waits))
            steps.append(
                ProtocolStep(number, False, block.duration_s, label, block, waits and not gap_s)
            )
    return steps


def _shuffled(items: Iterable[T], key: str) -> list[T]:
    """By a hash: neither Python nor NumPy promises the same shuffle in its next version."""
    numbered = sorted(enumerate(items), key=lambda entry: _draw(f"{key} {entry[0]}"))
    return [item for _, item in numbered]


def _draw(key: str) -> int:
    return int.from_bytes(hashlib.sha256(key.encode()).digest()[:8], "big")
