"""Records every site's signals on the grid, and publishes the other sites' on LSL."""

import math

from dyadlink.acquisition.outlets import SignalOutlet
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream
from dyadlink.signals import GRID_SFREQ, Block, GridBlock, GridLayout, Layout
from dyadlink.sync.session_clock import RunInterval, SessionClock

# No data lie further in the future than an amplifier's timestamps may.
MAX_AHEAD_S = 1.5


class GridStreams:
    """The `Grid` streams of a site's recording, and their LSL outlets.

    `layout` has all sites' signals, and `own` this site's. With all of them in it, one site's
    recording is enough for a replay.
    """

    def __init__(
        self,
        site: str,
        layout: GridLayout,
        own: GridLayout,
        recorder: Recorder,
        clock: SessionClock,
    ) -> None:
        self._recorder = recorder
        self._clock = clock
        layouts = {signal: Layout(GRID_SFREQ, channels) for signal, channels in layout.items()}
        self._streams = {
            signal: Stream(f"grid {signal}", "Grid", signal_layout, signal=signal)
            for signal, signal_layout in layouts.items()
        }
        self._outlets = {
            signal: SignalOutlet(f"{site} grid {signal}", "Grid", signal_layout)
            for signal, signal_layout in layouts.items()
            if signal not in own
        }
        self._n_channels = {signal: len(channels) for signal, channels in layout.items()}
        # The grid index after the last sample recorded of each signal.
        self._next_index = dict.fromkeys(layout, 0)

    def record(self, blocks: list[GridBlock], span: RunInterval, now_s: float) -> list[GridBlock]:
        """Records and publishes the usable part of each block, and returns those parts.

        `now_s` is in session time.
        """
        recorded = []
        for block in blocks:
            part = self._usable_part(block, span, now_s)
            if part is None:
                continue
            signal = part.signal
            self._next_index[signal] = part.stop
            self._recorder.add_samples(self._streams[signal], Block(part.data, part.times_s))
            if signal in self._outlets:
                self._outlets[signal].push(Block(part.data, self._clock.to_local(part.times_s)))
            recorded.append(part)
        return recorded

    def _usable_part(self, block: GridBlock, span: RunInterval, now_s: float) -> GridBlock | None:
        """Returns the samples that are new and within this site's run, if they fit the layout."""
        if self._n_channels.get(block.signal) != len(block.data):
            return None
        earliest = max(self._next_index[block.signal], round(span.joined_s * GRID_SFREQ))
        latest = math.ceil(min(span.stop_s, now_s + MAX_AHEAD_S) * GRID_SFREQ)
        first = max(block.index, earliest)
        stop = min(block.stop, latest)
        if stop <= first:
            return None
        data = block.data[:, first - block.index : stop - block.index]
        return GridBlock(block.signal, first, data)
