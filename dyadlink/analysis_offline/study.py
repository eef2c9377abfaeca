"""One session of a study, from whichever source. Times count from its start."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import mne
import numpy as np

from dyadlink.config.protocol import Label
from dyadlink.export.dataset.track import Track
from dyadlink.signals import GRID_SFREQ, Flags, Floats

Span: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class StudyVoice:
    """`read` gives (frames,). Two of one `name` in a session are the same sound."""

    name: str
    sfreq: float
    n_frames: int
    read: Callable[[int, int], Floats]
    bad_spans: list[Span] = field(default_factory=list)


@dataclass(frozen=True)
class Person:
    """`track` has the channels of `info`. `heard` are the sounds that add up at their ears."""

    info: mne.Info
    track: Track
    bad_spans: list[Span]
    spoken: StudyVoice | None
    heard: list[StudyVoice]


class MarkedSpan(NamedTuple):
    """A block or a turn. It has several spans if it was paused."""

    label: Label
    spans: list[Span]


@dataclass(frozen=True)
class StudyDyad:
    """`speech` says, by labels, when each one speaks; also those with no brain data."""

    people: dict[str, Person]
    seconds: float
    blocks: list[MarkedSpan]
    speech: dict[str, list[Span]] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def n_points(self) -> int:
        return int(self.seconds * GRID_SFREQ)

    def flags(self, spans: Iterable[Span], margin_s: float = 0.0) -> Flags:
        """Which points of the grid lie in them."""
        flags = np.zeros(self.n_points, bool)
        for start_s, stop_s in spans:
            edges = np.ceil(np.array([start_s - margin_s, stop_s + margin_s]) * GRID_SFREQ - 1e-6)
            flags[slice(*edges.clip(0, len(flags)).astype(int))] = True
        return flags


class DyadSource(Protocol):
    """Small, picklable and hashed by value: it goes to the workers, and keys the cache."""

    @property
    def name(self) -> str: ...

    @property
    def files(self) -> tuple[Path, ...]:
        """If one of them changes, all that came of this session is worked out anew."""

    def open(self, sfreq: float) -> StudyDyad:
        """With every brain at that rate. Samples are read only when they are asked for."""


@dataclass
class Study:
    """`faults` say what is left out, and why."""

    sources: list[DyadSource]
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def runs(flags: Flags) -> list[tuple[int, int]]:
    """The ranges that are true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
