"""What a recording says about the timecode that its site wrote."""

from dyadlink.recording.streams import Event
from dyadlink.sync.triggers.timecode import TrainPayload, WrittenTrain


class TrainWritten(Event, tag="timecode"):
    """Each rising edge came within `took_s / 2` of its time in `edges_s`, in the local clock."""

    unix_ms: int
    site_number: int | None
    edges_s: list[float]
    took_s: list[float]

    def train(self) -> WrittenTrain:
        return WrittenTrain(TrainPayload(self.unix_ms, self.site_number), self.edges_s, self.took_s)
