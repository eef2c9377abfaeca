"""What a replay reads: streams of grid data and markers, which it takes a second at a time."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from dyadlink.analysis_online.aligner import Aligner
from dyadlink.config import Analysis
from dyadlink.notices import Notices
from dyadlink.results.evaluation import HopData
from dyadlink.signals import GRID_SFREQ, GridBlock, GridLayout, SessionMarker

# How much of every signal is read at a time.
STEP_S = 1.0

# Grid blocks in time order, and between them the markers that were found in those data.
GridStream = Iterator[GridBlock | SessionMarker]


class ReplayStep(NamedTuple):
    """The next hops and markers for `Evaluation.run`. `seconds_read` includes this step."""

    hops: list[HopData]
    markers: list[SessionMarker]
    seconds_read: float


@dataclass(frozen=True)
class ReplaySource:
    """A session's data on the common 128 Hz grid, from grid index `start` to `stop`.

    `first_s` is how far into the session `start` lies. The markers' times count from the session's
    start. `markers` are sorted, and lack those that come with the `streams`. Reading the streams
    adds to `notices`. `session_id` is set if the data are a recorded session's. `assumptions` say
    what was read of each file that was not plain, for a caller who shows only problems.
    """

    name: str
    analysis: Analysis
    layout: GridLayout
    start: int
    stop: int
    first_s: float
    streams: list[GridStream]
    markers: list[SessionMarker]
    notices: Notices
    session_id: str = ""
    assumptions: tuple[str, ...] = ()

    @property
    def seconds(self) -> float:
        return (self.stop - self.start) / GRID_SFREQ

    def steps(self) -> Iterator[ReplayStep]:
        """Reads all streams side by side, in bounded memory. They can be read only once."""
        aligner = Aligner(self.layout, self.start, self.analysis.hop)
        readers = [_StreamReader(stream) for stream in self.streams]
        future_markers = deque(self.markers)
        position = self.start
        while position < self.stop:
            position = min(self.stop, position + round(STEP_S * GRID_SFREQ))
            seconds_read = (position - self.start) / GRID_SFREQ
            markers = []
            for reader in readers:
                for item in reader.read_until(position):
                    if isinstance(item, SessionMarker):
                        markers.append(item)
                    else:
                        aligner.add(item)
            while future_markers and future_markers[0].time_s <= self.first_s + seconds_read:
                markers.append(future_markers.popleft())
            yield ReplayStep(list(aligner.drain(position)), markers, seconds_read)


class _StreamReader:
    """Reads a stream up to a position, by looking one item ahead."""

    def __init__(self, stream: GridStream) -> None:
        self._stream = stream
        self._next = next(stream, None)

    def read_until(self, position: int) -> GridStream:
        """Yields all before the first block that begins at or after this grid index."""
        while self._next is not None:
            if isinstance(self._next, GridBlock) and self._next.index >= position:
                return
            yield self._next
            self._next = next(self._stream, None)


def sorted_markers(markers: Iterable[SessionMarker]) -> list[SessionMarker]:
    """Returns the markers by time, and simultaneous ones by text, so that the order is fixed."""
    return sorted(markers, key=lambda marker: (marker.time_s, marker.text))
