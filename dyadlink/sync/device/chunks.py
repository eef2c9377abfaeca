"""An amplifier's samples before and after the live clock fit."""

from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Block, Floats
from dyadlink.sync.device.jitter_model import is_nominal_step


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

    def stamps(self, first: int, nominal_period_s: float) -> Floats:
        """Returns its (4, n) part of the `Stamps` stream. `first` numbers its first sample.

        LSL fills in the timestamps within a chunk at the nominal rate, and those are omitted.
        """
        times_s = self.block.times_s
        is_independent = np.ones(len(times_s), bool)
        steps_s = times_s[1:] - times_s[:-1]
        is_independent[1:] = ~is_nominal_step(steps_s, times_s[0], nominal_period_s)
        (kept,) = is_independent.nonzero()
        rows = np.empty((4, len(kept)))
        rows[0] = first + kept
        rows[1] = times_s[kept]
        rows[2] = self.correction_s
        rows[3] = self.arrival_s
        return rows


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
