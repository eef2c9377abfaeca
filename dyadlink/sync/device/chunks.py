"""An amplifier's samples before and after the live clock fit."""

from dataclasses import dataclass

from dyadlink.signals import Block


@dataclass(frozen=True)
class RawChunk:
    """Samples that arrived together, with the timestamps that their source gave them."""

    block: Block
    # Adding this to the timestamps converts them to this computer's clock.
    correction_s: float
    # When the chunk arrived, in this computer's clock.
    arrival_s: float
    # The driver's count of samples that are missing just before the first one.
    lost: int = 0

    def __len__(self) -> int:
        return len(self.block)

    def __getitem__(self, samples: slice) -> "RawChunk":
        lost = 0 if samples.start else self.lost
        return RawChunk(self.block[samples], self.correction_s, self.arrival_s, lost)


@dataclass(frozen=True)
class TimedBlock:
    """Consecutive samples with timestamps from the fitted clock. No gap lies among them."""

    block: Block
    # How far the timestamps step just before the first sample, beyond one period. Mostly 0.
    step_s: float
    # The same samples as they arrived, with their source's timestamps.
    source: list[RawChunk]

    @property
    def lost(self) -> int:
        """The driver's count of samples that are missing just before the first one."""
        return self.source[0].lost
