"""Turns a protocol's settings and a seed into a list of steps, the same at every site."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from dyadlink.config.protocol import MAX_SEED, Label, Protocol, ProtocolBlock

T = TypeVar("T")

# Forgives rounding in a stimulus that falls exactly on the end of a time range.
MARGIN_S = 1e-7


@dataclass(frozen=True)
class ProtocolStep:
    """An experimental block or one of its turns, or the gap before it, with the same `number`.

    If it `waits`, the protocol pauses at its beginning until an operator resumes.
    """

    number: int
    is_gap: bool
    duration_s: float
    label: Label
    block: ProtocolBlock
    waits: bool = False

    def __str__(self) -> str:
        name = f"block {self.number} ({self.label})"
        return f"the gap before {name}" if self.is_gap else name

    @property
    def n_stimuli(self) -> int:
        return len(self._stimulus_numbers(0, self.duration_s))

    def stimuli(self, seed: int, from_s: float, until_s: float) -> Iterator[tuple[float, str]]:
        """Yields the time and name of each stimulus that begins within these seconds of the step.

        The block's stimuli are played in rounds, and each round has an order of its own.
        """
        names = self.block.stimuli
        for number in self._stimulus_numbers(from_s, until_s):
            round_number, position = divmod(number, len(names))
            order = _shuffled(names, f"{seed} stimuli {self.number} {round_number}")
            yield number * (self.block.every_s or 0.0), order[position]

    def _stimulus_numbers(self, from_s: float, until_s: float) -> range:
        if self.is_gap or not self.block.stimuli:
            return range(0)
        # With no interval, only the first stimulus falls within the step.
        every_s = self.block.every_s or 2 * self.duration_s
        first = math.ceil((from_s - MARGIN_S) / every_s)
        stop = math.ceil((until_s - MARGIN_S) / every_s)
        return range(first, stop)


def seed_of(protocol: Protocol, session_id: str) -> int:
    """The file's seed, or else one from the session's id, so that no two dyads share an order."""
    if protocol.seed is not None:
        return protocol.seed
    return _hash(session_id) % (MAX_SEED + 1)


def make_steps(protocol: Protocol, participants: list[str], seed: int) -> list[ProtocolStep]:
    """The protocol's steps in their order, with the blocks numbered from 1."""
    steps: list[ProtocolStep] = []
    number = 0
    for place, name in enumerate(_block_order(protocol, seed)):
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
                waits = False  # the gap has waited
            steps.append(ProtocolStep(number, False, block.duration_s, label, block, waits))
    return steps


def _block_order(protocol: Protocol, seed: int) -> list[str]:
    """The blocks' names, with repeats. Those with `shuffle` change places among themselves."""
    names = [name for name, block in protocol.blocks.items() for _ in range(block.repeat)]
    places = [place for place, name in enumerate(names) if protocol.blocks[name].shuffle]
    shuffled = _shuffled([names[place] for place in places], f"{seed} blocks")
    for place, name in zip(places, shuffled, strict=True):
        names[place] = name
    return names


def _shuffled(items: Iterable[T], key: str) -> list[T]:
    """Sorts by a hash, as neither Python nor NumPy promises the same shuffle in every version."""
    numbered = sorted(enumerate(items), key=lambda entry: _hash(f"{key} {entry[0]}"))
    return [item for _, item in numbered]


def _hash(key: str) -> int:
    return int.from_bytes(hashlib.sha256(key.encode()).digest()[:8], "big")
