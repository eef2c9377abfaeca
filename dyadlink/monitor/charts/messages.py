"""What the engine tells the charts. Times count from the session's start, and missing is NaN."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dyadlink.signals import Channel, Floats

# An `ChartSchema`; a window's end and its row; a pickled `Frame`; and a list of `TraceChunk`es.
SCHEMA = "chart outline"
WINDOW = "chart window"
FRAME = "chart frame"
UNCLEANED = "uncleaned"
# The `BlockScores` of a block that has ended.
BLOCK = "block"
# Every mean and TRF is told anew this often.
RENEW_S = 2.0
# A larger matrix has more cells than a screen can show apart, so neighbours are averaged.
MAX_MATRIX_SIDE = 128
# The units in which people read each type of channel, and how many make one SI unit.
UNITS = {"eeg": ("µV", 1e6), "mag": ("fT", 1e15), "grad": ("fT/cm", 1e13)}
SCORES = ("value", "chance", "above")

Link: TypeAlias = tuple[str, str, str]
Over: TypeAlias = Literal["lately", "session"]
TraceKind: TypeAlias = Literal["uncleaned", "cleaned", "observed", "predicted"]


def unit_of(channel: Channel) -> tuple[str, float]:
    if channel.unit == "volts":
        return UNITS["eeg"]
    return UNITS.get(channel.type, ("arbitrary units", 1.0))


def scales_of(channels: tuple[Channel, ...]) -> Floats:
    """(channels, 1), from SI to the units of `unit_of`."""
    return np.array([[unit_of(channel)[1]] for channel in channels])


def merged(n_channels: int) -> int:
    """How many neighbouring channels make one row or column of a matrix."""
    return -(-n_channels // MAX_MATRIX_SIDE)


@dataclass(frozen=True)
class ChartSchema:
    """What stays the same throughout a session. A link is (measure, source, target).

    A window's row has (`SCORES`, `links`, `bands`) and then how much each of `speakers` spoke.
    """

    window_s: float
    hop_s: float
    lately_s: float
    bands: dict[str, tuple[float, float]]
    links: list[Link]
    brains: dict[str, tuple[Channel, ...]]
    speakers: list[str]
    lags_s: list[float]
    trf_band: tuple[float, float]

    @property
    def n_columns(self) -> int:
        return len(SCORES) * len(self.links) * len(self.bands) + len(self.speakers)

    def columns(self, link: Link) -> list[int]:
        """Of (`SCORES`, `bands`)."""
        places = np.arange(self.n_columns - len(self.speakers))
        by_link = places.reshape(len(SCORES), len(self.links), len(self.bands))
        return [int(at) for at in by_link[:, self.links.index(link)].ravel()]

    @property
    def speaker_columns(self) -> list[int]:
        return list(range(self.n_columns - len(self.speakers), self.n_columns))


class TraceChunk(NamedTuple):
    """(channels, samples) on the grid, in the units of `unit_of`, from sample `first` on."""

    participant: str
    kind: TraceKind
    first: int
    data: Floats


class BlockScores(NamedTuple):
    """`scores` is (`SCORES`, links, bands). `name` is what follows "block" in its marker."""

    name: str
    start_s: float
    end_s: float
    scores: Floats


@dataclass(frozen=True)
class ComparisonMeans:
    """Each array has the bands first. `channels` are the target's.

    Between brains there are `matrix`, and `strongest` as (bands, some, source's channel | target's
    channel | value). From a voice there are `lags`.
    """

    end_s: float
    chance: Floats
    channels: Floats
    matrix: Floats | None = None
    strongest: Floats | None = None
    lags: Floats | None = None


class TrfChart(NamedTuple):
    """A TRF on the envelope. `weights` is (channels, lags), in the units of `unit_of`."""

    weights: Floats
    r_by_channel: Floats
    seconds: float


@dataclass(frozen=True)
class TrfCharts:
    """One brain's, by condition. `running_r` is by channel."""

    end_s: float
    lags_s: Floats
    by_condition: dict[str, TrfChart]
    running_r: Floats | None


@dataclass
class Frame:
    """All that is new up to `end_s`."""

    end_s: float = 0.0
    stretches: list[TraceChunk] = field(default_factory=list)
    means: dict[tuple[Link, Over], ComparisonMeans] = field(default_factory=dict)
    responses: dict[str, TrfCharts] = field(default_factory=dict)
