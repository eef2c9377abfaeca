"""What a running site shows of itself and of the others."""

from dataclasses import dataclass, field
from typing import Protocol, Self

from dyadlink.analysis_online.plan import Measure
from dyadlink.analysis_online.summary.scores import DialogueKey, WindowScores
from dyadlink.analysis_online.window import Scores, split_by_measure
from dyadlink.notices import Notice
from dyadlink.streaming.messages import Control, SiteHealth

NOT_CONNECTED = "not connected"


@dataclass(frozen=True)
class SiteStatus:
    name: str
    phase: str
    round_trip_s: float | None
    health: SiteHealth


@dataclass(frozen=True)
class LatestScores:
    """The latest window, which ended `age_s` ago. If it is stale, that is all that it says."""

    age_s: float
    is_stale: bool
    scores: dict[Measure, Scores[float]] = field(default_factory=dict)
    state: str | None = None
    dialogue: dict[DialogueKey, float] = field(default_factory=dict)

    @classmethod
    def from_window(cls, readout: WindowScores, measures: list[Measure], age_s: float) -> Self:
        scores = dict(zip(measures, split_by_measure(readout.scores), strict=True))
        return cls(age_s, False, scores, readout.state, readout.dialogue)


@dataclass(frozen=True)
class Status:
    session: str
    site: str
    elapsed_s: float | None
    length_s: float | None
    waiting_for: list[str]
    sites: list[SiteStatus]
    latest: LatestScores | None
    controls: list[Control] = field(default_factory=list)


class View(Protocol):
    def notify(self, notice: Notice) -> None: ...

    def show(self, status: Status) -> None: ...
