"""The status of a running session, as one site shows it in its terminal and on its monitor."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

from msgspec import Struct, structs

from dyadlink.analysis_online.plan import Measure
from dyadlink.analysis_online.summary.scores import DialogueKey, WindowScores
from dyadlink.analysis_online.window import Scores, split_by_measure
from dyadlink.assessment.facts import SessionFacts
from dyadlink.assessment.findings import Assessment
from dyadlink.assessment.quality import Reason
from dyadlink.assessment.verdict import assess
from dyadlink.config import Session
from dyadlink.notices import Notice
from dyadlink.streaming.messages import Control, SiteHealth

# The phase of a site while there is no link to it.
NOT_CONNECTED = "not connected"


@dataclass(frozen=True)
class SiteStatus:
    """The status of one site: this one, or another as it last reported."""

    name: str
    phase: str
    round_trip_s: float | None  # from this site
    health: SiteHealth


@dataclass(frozen=True)
class LatestScores:
    """The scores of the latest window, which ended `age_s` ago. A stale one has only its age."""

    age_s: float
    is_stale: bool
    scores: dict[Measure, Scores[float]] = field(default_factory=dict)
    state: str | None = None
    dialogue: dict[DialogueKey, float] = field(default_factory=dict)

    @classmethod
    def from_window(cls, window: WindowScores, measures: list[Measure], age_s: float) -> Self:
        scores = dict(zip(measures, split_by_measure(window.scores), strict=True))
        return cls(
            age_s, is_stale=False, scores=scores, state=window.state, dialogue=window.dialogue
        )


@dataclass(frozen=True)
class PendingControl:
    """A control that is in force at this site, and has not reached `sites`."""

    control: Control
    sites: list[str]


@dataclass(frozen=True)
class MarkableData:
    """The brain channels of a participant at this site, and what the operator has marked as bad."""

    participant: str
    channels: Sequence[str]
    marked_channels: list[str]
    marked_stretches: list[tuple[float, float, str]]  # seconds from the session's start, and why


class ChannelFault(Struct, frozen=True):
    """A channel that is bad at present."""

    participant: str
    channel: str
    reason: Reason


@dataclass(frozen=True)
class AssessedSession:
    """The session so far as a running site knows it, and the assessment of that."""

    facts: SessionFacts
    assessment: Assessment
    channel_faults: list[ChannelFault]

    @classmethod
    def of(cls, facts: SessionFacts, channel_faults: list[ChannelFault]) -> Self:
        return cls(facts, assess(facts), channel_faults)

    def with_failure(self, site: str) -> Self:
        """Returns it after a failure at `site`, such as one that came while its files closed."""
        sites = tuple(
            structs.replace(one, has_failed=True) if one.name == site else one
            for one in self.facts.sites
        )
        return self.of(structs.replace(self.facts, sites=sites), self.channel_faults)


@dataclass(frozen=True)
class Status:
    """The whole session at one moment, as seen from `site`."""

    session: str
    site: str
    elapsed_s: float | None  # None before the start
    length_s: float | None  # None if no end is planned
    waiting_for: list[str]  # what the start waits for, in words
    sites: list[SiteStatus]
    latest: LatestScores | None
    controls: list[Control] = field(default_factory=list)  # the mixer's settings in force
    pending: list[PendingControl] = field(default_factory=list)
    markable: list[MarkableData] = field(default_factory=list)
    settings: Session | None = None  # the session file


class View(Protocol):
    """Where a site shows its notices and its status: the terminal. Neither method may block."""

    def notify(self, notice: Notice) -> None:
        """Shows a notice once."""

    def show(self, status: Status) -> None:
        """Replaces the status that is shown."""
