"""The interface through which an amplifier's samples leave acquisition."""

from typing import Protocol

from dyadlink.acquisition.gaps import Discontinuity
from dyadlink.signals import Block
from dyadlink.sync.device.chunks import RawChunk


class SampleSinks(Protocol):
    """The consumers of one amplifier's samples and markers. `site/amplifiers.py` implements it.

    The amplifier's thread calls every method, so none may block. Once that thread has ended, the
    one that closes the amplifier passes on any samples that were held back. None is passed twice.
    """

    def record(self, block: Block) -> None:
        """Receives every sample of the session, timestamped in this computer's clock."""

    def record_timestamps(self, first: int, chunk: RawChunk) -> None:
        """Receives the source's own timestamps for the recorded samples from number `first` on."""

    def record_discontinuity(self, sample: int, discontinuity: Discontinuity) -> None:
        """Receives a gap or a clock jump that lies just before the recorded sample `sample`."""

    def mark(self, time_s: float, text: str) -> None:
        """Receives one of the source's own markers, in session time."""

    def analyse(self, block: Block) -> None:
        """Receives the recorded samples whose timestamps are plausible, in session time."""

    def close(self) -> None:
        """Ends the stream: the source has no more samples for this session."""
