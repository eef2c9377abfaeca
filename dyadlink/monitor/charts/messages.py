"""What a site sends to its monitor's charts, as messages with a topic and a payload.

Times count from the session's start, and a missing number is NaN.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dyadlink.analysis_online.summary.blocks import BlockRules
from dyadlink.signals import Channel, Floats

# The topics, each with its payload.
SCHEMA = "chart schema"  # a `ChartSchema`, once
WINDOW = "chart window"  # a window's end, and its row of numbers
FRAME = "chart frame"  # a pickled `ChartFrame`
UNCLEANED = "uncleaned"  # a list of `TraceChunk`
BLOCK = "block"  # the `BlockScores` of an experimental block that is complete

# Every mean and every TRF is sent again this often.
REFRESH_S = 2.0
# A larger matrix has more cells than a screen can show, so neighbouring channels are averaged.
MAX_MATRIX_SIDE = 128
# The scores that the charts show, by the page's names. "above" is the fraction of significant
# windows.
SHOWN_SCORES = ("value", "chance", "above")

# (measure, source, target). The routes call it a link.
ComparisonKey: TypeAlias = tuple[str, str, str]
# What a mean covers: the last `ChartSchema.lately_s`, or the session so far.
Period: TypeAlias = Literal["lately", "session"]
TraceKind: TypeAlias = Literal["uncleaned", "cleaned", "observed", "predicted"]


class DisplayUnit(NamedTuple):
    """The unit in which people read a type of channel. `per_si_unit` of it make one SI unit."""

    name: str
    per_si_unit: float


DISPLAY_UNITS = {
    "eeg": DisplayUnit("µV", 1e6),
    "mag": DisplayUnit("fT", 1e15),
    "grad": DisplayUnit("fT/cm", 1e13),
}
ARBITRARY_UNIT = DisplayUnit("arbitrary units", 1.0)


def display_unit(channel: Channel) -> DisplayUnit:
    if channel.unit == "volts":
        return DISPLAY_UNITS["eeg"]
    return DISPLAY_UNITS.get(channel.type, ARBITRARY_UNIT)


def scales_of(channels: tuple[Channel, ...]) -> Floats:
    """Returns the factors from SI units to display units, as (channels, 1)."""
    return np.array([[display_unit(channel).per_si_unit] for channel in channels])


def channels_per_cell(n_channels: int) -> int:
    """Returns how many neighbouring channels make one row or column of a matrix."""
    return math.ceil(n_channels / MAX_MATRIX_SIDE)


@dataclass(frozen=True)
class ChartSchema:
    """What stays the same throughout a session, and the columns of a window's row.

    A row has the flattened (`SHOWN_SCORES`, `comparisons`, `bands`), and then for each of
    `speakers` the fraction of the last hop in which they spoke. Bands are given by their edges in
    Hz.
    """

    window_s: float
    hop_s: float
    lately_s: float
    bands: dict[str, tuple[float, float]]
    comparisons: list[ComparisonKey]
    brains: dict[str, tuple[Channel, ...]]
    speakers: list[str]
    lags_s: list[float]
    trf_band: tuple[float, float]
    block_rules: BlockRules

    @property
    def n_columns(self) -> int:
        return self._n_score_columns + len(self.speakers)

    @property
    def speaker_columns(self) -> list[int]:
        return list(range(self._n_score_columns, self.n_columns))

    def columns(self, comparison: ComparisonKey) -> list[int]:
        """Returns one comparison's columns, as the flattened (`SHOWN_SCORES`, `bands`)."""
        shape = (len(SHOWN_SCORES), len(self.comparisons), len(self.bands))
        columns = np.arange(self._n_score_columns).reshape(shape)
        own = columns[:, self.comparisons.index(comparison)]
        return [int(column) for column in own.ravel()]

    @property
    def _n_score_columns(self) -> int:
        return len(SHOWN_SCORES) * len(self.comparisons) * len(self.bands)


class TraceChunk(NamedTuple):
    """A piece of one participant's signals on the grid, from sample `first` of the session on."""

    participant: str
    kind: TraceKind
    first: int
    data: Floats  # (channels, samples) in display units


class BlockScores(NamedTuple):
    """The means of one experimental block. `name` is what follows "block" in its marker."""

    name: str
    start_s: float
    end_s: float
    scores: Floats  # (SHOWN_SCORES, comparisons, bands)


@dataclass(frozen=True)
class ComparisonMeans:
    """One comparison's means over a `Period`, as they were at `end_s`.

    `span_s` is the start and end of the data in them, or None for the session so far.
    A comparison of two brains has `matrix` and `strongest`. One of a voice and a brain has `lags`.
    """

    end_s: float
    span_s: tuple[float, float] | None
    chance: Floats  # (bands,)
    channels: Floats  # (bands, target's channels)
    matrix: Floats | None = None  # (bands, rows, columns), by `channels_per_cell`
    strongest: Floats | None = None  # (bands, pairs, 3): source's channel, target's channel, value
    lags: Floats | None = None  # (bands, lags)


class TrfChart(NamedTuple):
    """A TRF from the envelope, and how well it has predicted `seconds` of data."""

    weights: Floats  # (channels, lags) in display units
    r_by_channel: Floats  # (channels,)
    seconds: float


@dataclass(frozen=True)
class TrfCharts:
    """One participant's TRFs at `end_s`."""

    end_s: float
    lags_s: Floats  # (lags,)
    by_condition: dict[str, TrfChart]
    running_r: Floats | None  # (channels,)


@dataclass
class ChartFrame:
    """The traces, means and TRFs that are new since the previous frame, up to `end_s`."""

    end_s: float = 0.0
    traces: list[TraceChunk] = field(default_factory=list)
    means: dict[tuple[ComparisonKey, Period], ComparisonMeans] = field(default_factory=dict)
    trfs: dict[str, TrfCharts] = field(default_factory=dict)
