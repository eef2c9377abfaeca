"""Files all gridded data in the recording, and publishes the other sites' on LSL."""

import math

from dyadlink.acquisition.outlets import SignalOutlet
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream
from dyadlink.signals import GRID_SFREQ, Block, GridBlock, GridLayout, Layout
from dyadlink.sync.session_clock import RunInterval, SessionClock

# Nothing is from further in the future than an amplifier's stamps may be.
MAX_AHEAD_S = 1.5


class GridStreams:
    """With every site's grid in it, one site's recording is enough for a replay."""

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
            signal: Stream(f"grid {signal}", "Grid", described, signal=signal)
            for signal, described in layouts.items()
        }
        self._outlets = {
            signal: SignalOutlet(f"{site} grid {signal}", "Grid", described)
            for signal, described in layouts.items()
            if signal not in own
        }
        self._heights = {signal: len(channels) for signal, channels in layout.items()}
        self._reached = dict.fromkeys(layout, 0)

    def file(self, blocks: list[GridBlock], span: RunInterval, now_s: float) -> list[GridBlock]:
        """Gives back what it took: what is new, of the agreed shape, and within this site's run."""
        taken = []
        for block in blocks:
            signal = block.signal
            if self._heights.get(signal) != len(block.data):
                continue
            first = max(block.index, self._reached[signal], round(span.joined_s * GRID_SFREQ))
            stop = min(block.stop, math.ceil(min(span.stop_s, now_s + MAX_AHEAD_S) * GRID_SFREQ))
            if stop <= first:
                continue
            new = GridBlock(signal, first, block.data[:, first - block.index : stop - block.index])
            self._reached[signal] = stop
            self._recorder.add_samples(self._streams[signal], Block(new.data, new.times_s))
            if signal in self._outlets:
                self._outlets[signal].push(Block(new.data, self._clock.to_local(new.times_s)))
            taken.append(new)
        return taken
