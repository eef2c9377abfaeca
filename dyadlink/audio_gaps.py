"""When a step in the timestamps of audio is a gap.

A step is how much later a frame is than the frames before it predict. An audio interface's
timestamps have small steps whenever its clock is refitted, and large ones where it has lost
frames. One rule tells the two apart: a step of either sign beyond a tolerance is a gap. Each stage
has its tolerance here, and a later stage's is never below an earlier one's.
"""

from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import NDArray

from dyadlink.signals import Floats


@dataclass(frozen=True)
class GapRule:
    """A step of more than `max_step_s` is a gap."""

    max_step_s: float

    @overload
    def is_gap(self, step_s: float) -> bool: ...
    @overload
    def is_gap(self, step_s: Floats) -> NDArray[np.bool_]: ...
    def is_gap(self, step_s: float | Floats) -> bool | NDArray[np.bool_]:
        return (step_s > self.max_step_s) | (step_s < -self.max_step_s)


# In the audio process. An interface's clock jumps only for a larger error than this, and is
# refitted for a smaller one. The capture queue begins a new chunk at each such jump.
CAPTURE_GAP = GapRule(0.0002)
# In an export. A smaller step is a correction of the clock. Followed from one frame to the next it
# would click, so it is spread out.
EXPORT_GAP = GapRule(0.0003)
# For speech features. Timestamps may step this far as the clock is refitted, which is an eighth of
# the time between two grid points.
SPEECH_GAP = GapRule(0.001)
