"""What TextGrids and RTTM files are both read into."""

from dataclasses import dataclass
from typing import NamedTuple

from dyadlink.analysis_offline.study import Span


class LabelledInterval(NamedTuple):
    """A stretch of speech, in the time of the audio file, and what is written on it."""

    start_s: float
    stop_s: float
    label: str


@dataclass(frozen=True)
class Tier:
    """A TextGrid's tier or an RTTM file's speaker, without its silent intervals.

    Only a TextGrid has tiers of points, and says at which time it ends, `end_s`. Only RTTM names
    the `recording`.
    """

    name: str
    intervals: list[LabelledInterval]
    is_points: bool = False
    end_s: float | None = None
    recording: str = ""

    @property
    def spans(self) -> list[Span]:
        return [(start_s, stop_s) for start_s, stop_s, _ in self.intervals]
