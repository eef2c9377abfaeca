"""What the daemon and the engine's process send each other, pickled, through their pipe.

The daemon sends an `EngineConfig`, then `Hop`s, `MarkerBatch`es and perhaps a `MeansFolder`, and
last None. The engine answers each round of messages with an `EngineOutput` and, if a hop was
charted, with the bytes of a chart frame. Its last message is an `EngineSummary`. Times count from
the session's start.

The pipe keeps the order, but messages can be lost: a long backlog drops its oldest, and a crashed
engine takes the rest with it. A lost hop counts as missing data. The markers of blocks must arrive,
so they are numbered, acknowledged and sent again, as `streaming/reliable.py` describes.
"""

from dataclasses import dataclass
from pathlib import Path

from dyadlink.analysis_online.summary.blocks import BlockTimeline
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.config import Analysis
from dyadlink.config.results import SiteResults
from dyadlink.monitor.charts.messages import BlockScores
from dyadlink.results.evaluation import HopData
from dyadlink.results.trf_files import TrfsByParticipant
from dyadlink.signals import GridLayout, SessionMarker

# The `instance_id` of the markers' one sender. An engine never outlives its daemon.
SENDER_ID = "daemon"


@dataclass(frozen=True)
class EngineConfig:
    """What an engine starts from. Its first hop begins at `first_s`, and its means go to `folder`.

    After a restart, `timeline` has the blocks as the previous engine last reported them.
    """

    site: str
    outputs: SiteResults
    analysis: Analysis
    layout: GridLayout
    first_s: float
    folder: Path
    timeline: BlockTimeline | None = None


@dataclass(frozen=True)
class Hop:
    """One hop of every signal. Each engine's hops are numbered from 0.

    `session_start_s` is the session's start on this computer's clock, by the clocks' offset at
    this hop. `is_charted` asks for the data of the monitor's charts.
    """

    number: int
    data: HopData
    session_start_s: float
    is_charted: bool


@dataclass(frozen=True)
class MarkerBatch:
    """All markers of blocks that the engine has not acknowledged, numbered from `first`."""

    first: int
    markers: list[SessionMarker]


@dataclass(frozen=True)
class MeansFolder:
    """Where the means go from here on, once the recording has moved to another disk."""

    path: Path


@dataclass(frozen=True)
class EngineOutput:
    """The new windows and completed blocks. The windows of skipped hops have no values.

    `next_marker` acknowledges the markers before that number. `timeline` is sent only when it has
    changed, and includes exactly those markers, so that a new engine can continue from the two.
    """

    windows: list[WindowScores]
    blocks: list[BlockScores]
    n_skipped_hops: int
    next_marker: int
    timeline: BlockTimeline | None


@dataclass(frozen=True)
class EngineSummary:
    """The TRFs at the session's end, the means' part of `summary.json`, and the last blocks."""

    trfs: TrfsByParticipant
    means: dict[str, object]
    blocks: list[BlockScores]
