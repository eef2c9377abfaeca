"""Reads any segment of an endless signal that is rendered in fixed blocks."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

# Enough for a reader that moves forward and sometimes looks a little way back.
CACHED_BLOCKS = 4


class Blocks:
    """Random access to a signal that is rendered in blocks of `size` samples.

    It always renders whole blocks, so that not even rounding depends on how reads are cut.
    """

    def __init__(
        self, render: Callable[[int], NDArray[np.float32]], n_channels: int, size: int
    ) -> None:
        """`render(number)` returns (n_channels, size) samples, from sample `number * size` on."""
        self._render = lru_cache(CACHED_BLOCKS)(render)
        self._n_channels = n_channels
        self._size = size

    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        """Returns a new array of shape (n_channels, stop - start)."""
        if not all(isinstance(i, int | np.integer) for i in (start, stop)):
            raise ValueError(f"Sample numbers must be integers, not {start!r} and {stop!r}.")
        if not 0 <= start <= stop:
            raise ValueError(f"Cannot read samples {start} to {stop}: give 0 <= start <= stop.")
        samples = np.empty((self._n_channels, stop - start), np.float32)
        done = 0
        while done < samples.shape[1]:
            number, offset = divmod(int(start) + done, self._size)
            piece = self._render(number)[:, offset : offset + samples.shape[1] - done]
            samples[:, done : done + piece.shape[1]] = piece
            done += piece.shape[1]
        return samples
