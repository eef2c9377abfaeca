"""The engine's ring buffer: the last so many hops of an array."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class HopRing:
    """A ring buffer that takes one array a hop, and is indexed by age.

    `shape` is that of the whole buffer, and its `axis` counts the hops. So a caller can choose the
    layout that its matrix products need. Hops from before the first `push` read as `fill`.

    Attributes:
        length: how many hops it holds.
        unordered: the buffer itself, for sums and the like. It is in time order but for a
            rotation, which is the same in rings of one length that are pushed in step.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike, axis: int = 0, fill: float = 0
    ) -> None:
        self.length = shape[axis]
        self.unordered: NDArray[Any] = np.full(shape, fill, dtype)
        self._axis = axis
        self._newest_slot = 0

    @property
    def oldest(self) -> NDArray[Any]:
        """A view of the hop that the next `push` overwrites."""
        return self._view((self._newest_slot + 1) % self.length)

    def push(self, hop: NDArray[Any]) -> None:
        """Stores a hop, whose shape is the buffer's without `axis`, in place of the oldest."""
        self._newest_slot = (self._newest_slot + 1) % self.length
        self._view(self._newest_slot)[...] = hop

    def ago(self, ages: NDArray[np.int_]) -> NDArray[Any]:
        """Returns a copy of the hops of these ages, with the axes of `ages` in place of `axis`.

        The newest hop has age 0, and the oldest `length` - 1.
        """
        # Negative slots count from the end, which is where the ring wraps around to.
        return self.unordered.take(self._newest_slot - ages, axis=self._axis)

    def _view(self, slot: int) -> NDArray[Any]:
        index: tuple[Any, ...] = (slice(None),) * self._axis + (slot, ...)
        return np.asarray(self.unordered[index])
