"""Aligns the sites' signals by their time on the grid, whenever and however they arrive."""

from collections.abc import Iterator

import numpy as np

from dyadlink.signals import GRID_SFREQ, Floats, GridBlock, GridLayout, Signal

# How long the other signals wait for a late one. Within this, every site gets the same numbers.
MAX_WAIT_S = 2.0
# Bounds what a fast or faulty source can make a site hold.
MAX_AHEAD_S = 30.0


class Aligner:
    """Collects grid blocks and emits them a hop at a time, with NaN for what is missing.

    Positions are grid indices: session time times `GRID_SFREQ`. Hops are `hop` samples long and
    begin at `start`. `index` is the first sample that has not been drained.
    """

    def __init__(self, layout: GridLayout, start: int, hop: int) -> None:
        self.index = start
        self._start = start
        self._hop = hop
        self._n_channels = {signal: len(channels) for signal, channels in layout.items()}
        self._reached = dict.fromkeys(layout, start)  # the end of each signal's furthest block
        self._hops: dict[int, dict[Signal, Floats]] = {}  # by their first sample

    def add(self, block: GridBlock) -> None:
        """Takes a block. What has been drained already stays as it was.

        A gap within one signal is not waited for, but until it is drained a block can still fill
        it.
        """
        if block.index > self.index + MAX_AHEAD_S * GRID_SFREQ:
            return
        self._reached[block.signal] = max(self._reached[block.signal], block.stop)
        at = max(block.index, self.index)
        while at < block.stop:
            first = at - (at - self._start) % self._hop
            stop = min(first + self._hop, block.stop)
            if first not in self._hops:
                self._hops[first] = self._empty_hop()
            piece = block.data[:, at - block.index : stop - block.index]
            self._hops[first][block.signal][:, at - first : stop - first] = piece
            at = stop

    def late(self, now_s: float) -> list[Signal]:
        """Returns the signals that are no longer waited for."""
        deadline = (now_s - MAX_WAIT_S) * GRID_SFREQ - self._hop
        return [signal for signal, reached in self._reached.items() if reached < deadline]

    def due(self, now_s: float) -> int:
        """Returns the index up to which the grid is as complete as it is going to be."""
        late = self.late(now_s)
        awaited = [reached for signal, reached in self._reached.items() if signal not in late]
        return min(awaited, default=int((now_s - MAX_WAIT_S) * GRID_SFREQ))

    def drain(self, stop: int) -> Iterator[dict[Signal, Floats]]:
        """Yields each complete hop before `stop`, as (channels, hop) for every signal."""
        while self.index + self._hop <= stop:
            hop = self._hops.pop(self.index, None) or self._empty_hop()
            self.index += self._hop
            yield hop

    def _empty_hop(self) -> dict[Signal, Floats]:
        return {
            signal: np.full((n_channels, self._hop), np.nan, dtype=np.float32)
            for signal, n_channels in self._n_channels.items()
        }
