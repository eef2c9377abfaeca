"""Gap detection for a live amplifier: were samples lost, or did its clock jump?

A discontinuity is found in one of two ways, and `classify_step` then says which kind it is:

- The driver counts the loss, from a packet or sample counter (`Reading.lost` in
  `hardware/device.py`).
- The timestamps step away from the fitted sample clock, and stay there. `sync/device/online.py`
  finds the steps that show in single timestamps, and `sync/device/line_fit.py` those that show
  only over seconds.

Export searches the recorded timestamps again, offline and with more precision: see
`sync/device/step_detection.py`, and `sync/device/counted_gaps.py` for the counted losses.

Some acquisition software sends NaN in place of the samples that it lost: see `is_missing`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dyadlink.signals import BRAIN_TYPES, Channel, Flags, Floats
from dyadlink.sync.device.plausibility import MAX_EARLY_S


@dataclass(frozen=True)
class Discontinuity:
    """A break between two consecutive recorded samples."""

    # In a gap samples are missing. In a jump none are, but the source's clock stepped.
    kind: Literal["gap", "jump"]
    # The time between the two samples, less one period. Negative if the clock went back.
    step_s: float
    # The number of missing samples, or 0 if the driver did not count any.
    lost: int = 0


def classify_step(step_s: float, lost: int, elapsed_s: float) -> Discontinuity | None:
    """Returns the discontinuity before a block, or None if the block continues the last one.

    `step_s` is how far the fitted timestamps step there, and `lost` is the driver's count of
    missing samples. `elapsed_s` is the most time that can really have passed since the last block.
    """
    if lost:
        return Discontinuity("gap", step_s, lost)
    if not step_s:
        return None
    # Samples can have been lost only if that much time has really passed without them.
    if 0 < step_s < elapsed_s + MAX_EARLY_S:
        return Discontinuity("gap", step_s)
    return Discontinuity("jump", step_s)


def signal_rows(channels: Sequence[Channel]) -> list[int]:
    """Returns the good EEG and MEG channels or, if there are none, all but the trigger channels."""
    rows = [row for row, c in enumerate(channels) if c.type in BRAIN_TYPES and not c.bad]
    return rows or [row for row, channel in enumerate(channels) if channel.type != "stim"]


def is_missing(data: Floats, rows: list[int]) -> Flags:
    """Returns which of (channels, samples) are NaN or infinite in all of these rows."""
    if not rows:
        return np.zeros(data.shape[1], bool)
    return np.asarray(~np.isfinite(data)[rows].any(axis=0))
