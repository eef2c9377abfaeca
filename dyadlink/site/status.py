"""What a running site shows of itself and of the others."""

from dataclasses import dataclass
from typing import Protocol

from dyadlink.analysis_online.plan import Measure
from dyadlink.errors import Notice
from dyadlink.streaming.messages import SiteHealth


@dataclass(frozen=True)
class SiteStatus:
    name: str
    phase: str
    round_trip_s: float | None
    health: SiteHealth


@dataclass(frozen=True)
class Status:
    """`values` are of the latest window, which ended `age_s` ago; there are none if it is stale."""

    session: str
    site: str
    elapsed_s: float | None
    length_s: float | None
    waiting_for: list[str]
    sites: list[SiteStatus]
    values: dict[Measure, float]
    age_s: float | None
    trf_r: dict[str, float | None]


class View(Protocol):
    def tell(self, notice: Notice) -> None: ...

    def show(self, status: Status) -> None: ...
