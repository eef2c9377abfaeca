"""A study and its sessions, in one form for every source.

Times are in seconds from a session's start. A point is a sample of the common 128 Hz time grid.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import mne
import numpy as np
from numpy.typing import NDArray

from dyadlink.assessment.findings import Assessment, SessionFinding
from dyadlink.config.protocol import Label
from dyadlink.export.dataset.track import Track
from dyadlink.signals import GRID_SFREQ, Flags, Floats

# A start and an end, in seconds.
Span: TypeAlias = tuple[float, float]
# Indices of points.
Points: TypeAlias = NDArray[np.intp]

# In points. A time that is on a point but for rounding counts as on it.
ROUNDING_MARGIN = 1e-6


@dataclass(frozen=True)
class StudyVoice:
    """An audio track. `read(start, stop)` returns those frames, as (frames,).

    Two voices with the same `name` in a session are the same track.
    """

    name: str
    sfreq: float
    n_frames: int
    read: Callable[[int, int], Floats]
    bad_spans: list[Span] = field(default_factory=list)


@dataclass(frozen=True)
class StudyParticipant:
    """A participant's data.

    `track` is their EEG or MEG, with the channels of `info`. `spoken` is their microphone, and
    `heard` are the tracks that add up at their ears. `spoiled` are those of `bad_spans` whose
    samples must not reach a filter. `unusable` says why they cannot be analysed at all, if so.
    `losses` has a sentence on each reason that spoils one of their signals at some time.
    With `has_final_types`, no channel's name changes its type: the user may have stated it.
    """

    info: mne.Info
    track: Track
    bad_spans: list[Span]
    spoken: StudyVoice | None
    heard: list[StudyVoice]
    spoiled: list[Span] = field(default_factory=list)
    unusable: str = ""
    has_final_types: bool = False
    losses: list[str] = field(default_factory=list)


class MarkedSpan(NamedTuple):
    """An experimental block or a speaker's turn. It has several spans if it was paused.

    With `is_replaced` it was spoiled, and the operator had it repeated.
    """

    label: Label
    spans: list[Span]
    is_replaced: bool = False


@dataclass(frozen=True)
class StudyDyad:
    """One session, opened. `participants` are those who have EEG or MEG.

    `speech` says when each one speaks, if there are labels. It includes those with no EEG or MEG.
    `simulated` names the devices that its session file simulates. `descriptions` say what was read
    in other people's files, and `warnings` what may be wrong with them. Unless `is_assessed`,
    what is bad in its signals has yet to be found. An export of 0.1.0 has no `assessment`. With
    `has_listed_files` there is one once the signals have been assessed. `unaligned_from_s` has
    the participants whose files have a pause of unknown length, each with its time. `doubts` are
    findings on files that contradict each other. `routine` has, by a description, the words for
    what it may share with those of other participants. `restated` are the warnings that the
    verdict has in other words.
    """

    participants: dict[str, StudyParticipant]
    seconds: float
    blocks: list[MarkedSpan]
    speech: dict[str, list[Span]] | None = None
    notes: list[str] = field(default_factory=list)
    simulated: list[str] = field(default_factory=list)
    descriptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    is_assessed: bool = True
    has_listed_files: bool = False
    assessment: Assessment | None = None
    routine: dict[str, str] = field(default_factory=dict)
    restated: list[str] = field(default_factory=list)
    doubts: list[SessionFinding] = field(default_factory=list)
    unaligned_from_s: dict[str, float] = field(default_factory=dict)

    @property
    def n_points(self) -> int:
        return int(self.seconds * GRID_SFREQ)

    def mask(self, spans: Iterable[Span], margin_s: float = 0.0) -> Flags:
        """Returns (points,): which points lie in the spans, each widened by the margin."""
        mask = np.zeros(self.n_points, bool)
        for start_s, stop_s in spans:
            edges = np.array([start_s - margin_s, stop_s + margin_s]) * GRID_SFREQ
            start, stop = np.ceil(edges - ROUNDING_MARGIN).clip(0, len(mask)).astype(int)
            mask[start:stop] = True
        return mask


class DyadSource(Protocol):
    """Where a session's files are.

    It is small and picklable, since it is sent to the workers. Its `repr` keys the cache.
    """

    @property
    def name(self) -> str: ...

    @property
    def files(self) -> tuple[Path, ...]:
        """If one of these changes, everything that came from this session is computed again."""

    def open(self, sfreq: float) -> StudyDyad:
        """Opens the session, with EEG and MEG resampled to `sfreq`. Samples are read on demand."""


@dataclass
class Study:
    """The sessions that were found. `faults` say what is left out, and why.

    `simulated` has the simulated devices of each session that has any, by its name. `warnings` are
    on data that were analysed all the same. `assessments` are by the name of each session that was
    opened.
    """

    sources: list[DyadSource]
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    simulated: dict[str, list[str]] = field(default_factory=dict)
    assessments: dict[str, Assessment | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def true_runs(mask: Flags) -> list[tuple[int, int]]:
    """Returns the start and stop index of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def bridge_pauses(is_speaking: Flags, max_points: float) -> Flags:
    """Returns a copy in which short pauses between two segments of speech count as speech."""
    bridged = is_speaking.copy()
    for start, stop in true_runs(~is_speaking):
        is_between_speech = start > 0 and stop < len(is_speaking)
        if is_between_speech and stop - start <= max_points:
            bridged[start:stop] = True
    return bridged
