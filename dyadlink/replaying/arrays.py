"""A replay source whose data are pushed to it as arrays, for the Python interface."""

import math
from collections import deque
from collections.abc import Iterator, Mapping

import numpy as np

from dyadlink.analysis_online.aligner import Aligner
from dyadlink.analysis_online.site_grid import BrainSetup, SiteGrid
from dyadlink.config import Analysis
from dyadlink.hardware.files.source import Pacer, length_s
from dyadlink.notices import Notices
from dyadlink.replaying.source import STEP_S
from dyadlink.results.evaluation import HopData
from dyadlink.signals import (
    GRID_SFREQ,
    Block,
    Floats,
    GridBlock,
    GridLayout,
    Layout,
    Signal,
    join,
    pop_samples,
)


class ArraySource:
    """Preprocesses a caller's signals as one site's, and yields their hops for `Evaluation.run`.

    `inputs` has each signal's channels and sampling rate, in the order that `layout` is to have.
    Each of `brains` has an amplifier of its own, named after its participant. Every signal starts
    at time 0. The arrays are cut at whole seconds, as a replay cuts files.
    """

    def __init__(
        self,
        analysis: Analysis,
        inputs: Mapping[Signal, Layout],
        brains: list[BrainSetup],
        notices: Notices,
    ) -> None:
        self.analysis = analysis
        self.inputs = inputs
        self.notices = notices
        audio_signals = [signal for signal in inputs if signal.kind != "brain"]
        self._grid = SiteGrid(analysis, brains, audio_signals, notices)
        self.layout: GridLayout = {signal: self._grid.layout[signal] for signal in inputs}
        self._queues = {signal: _SampleQueue(layout) for signal, layout in inputs.items()}
        self._pacers = {signal: Pacer(queue, 0.0) for signal, queue in self._queues.items()}
        self._aligner = Aligner(self.layout, 0, analysis.hop)
        self._read_s = 0.0  # how far all signals have been preprocessed
        # The grid index that each signal has reached. The filters lag behind `_read_s`.
        self._reached = dict.fromkeys(inputs, 0)

    def empty_signals(self) -> list[Signal]:
        """Returns the signals of which no sample has been pushed."""
        return [signal for signal, queue in self._queues.items() if not queue.n_samples]

    def push(self, arrays: Mapping[Signal, Floats]) -> Iterator[HopData]:
        """Takes the next (channels, samples) of any signals. Yields the hops that all now cover.

        Nothing happens until the result is iterated.
        """
        for signal, data in arrays.items():
            if data.size:
                self._queues[signal].add(data)
        available_s = min(length_s(queue) for queue in self._queues.values())
        while self._read_s < available_s:
            self._read_s = min(available_s, math.floor(self._read_s) + STEP_S)
            for signal, pacer in self._pacers.items():
                if block := pacer.read_until(self._read_s):
                    self._align(self._preprocess(signal, block))
            yield from self._aligner.drain(min(self._reached.values()))

    def finish(self) -> Iterator[HopData]:
        """Yields the last hops, up to the end of the shortest signal."""
        for signal in self.inputs:
            if signal.kind == "brain":
                self._align(self._grid.finish_brain(signal.participant))
        self._align(self._grid.finish_audio())
        yield from self._aligner.drain(math.floor(self._read_s * GRID_SFREQ))

    def _preprocess(self, signal: Signal, block: Block) -> list[GridBlock]:
        if signal.kind == "brain":
            return self._grid.push_brain(signal.participant, block)
        return self._grid.push_audio(signal, self.inputs[signal].sfreq, block)

    def _align(self, blocks: list[GridBlock]) -> None:
        for block in blocks:
            self._aligner.add(block)
            self._reached[block.signal] = block.stop


class _SampleQueue:
    """The samples that were pushed, as a `SeekableSource` that can be read only once, in order."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.n_samples: int | None = 0  # all so far, read or not
        self._unread: deque[Block] = deque()

    def add(self, data: Floats) -> None:
        # A copy, since callers reuse their buffers. It has 32 bits, as files and amplifiers give.
        with np.errstate(over="ignore"):
            samples = data.astype(np.float32)
        n_samples = data.shape[1]
        self._unread.append(Block(samples, np.zeros(n_samples)))  # the pacer gives the times
        self.n_samples = (self.n_samples or 0) + n_samples

    def read(self, start: int, stop: int) -> Floats:
        return join(pop_samples(self._unread, stop - start)).data
