"""Forwards the data for the monitor's charts, from the engine and the grid."""

import numpy as np

from dyadlink.config import Analysis
from dyadlink.monitor.charts.extract import chart_schema, window_row
from dyadlink.monitor.charts.messages import (
    BLOCK,
    FRAME,
    SCHEMA,
    UNCLEANED,
    WINDOW,
    BlockScores,
    TraceChunk,
    scales_of,
)
from dyadlink.signals import GRID_SFREQ, GridBlock, GridLayout
from dyadlink.site.engine.client import EngineClient
from dyadlink.site.monitor.client import SiteMonitor


class ChartForwarder:
    """Sends the monitor each window's scores, and the other charts while a page is open.

    The scores always go, since the monitor keeps their history. The main thread calls it.
    """

    def __init__(
        self, monitor: SiteMonitor, analysis: Analysis, layout: GridLayout, start_s: float
    ) -> None:
        self._monitor = monitor
        self._first_index = round(start_s * GRID_SFREQ)
        self._scales = {signal: scales_of(channels) for signal, channels in layout.items()}
        self._schema = chart_schema(analysis, layout)
        monitor.send(SCHEMA, self._schema)

    def step(self, engine: EngineClient, uncleaned: list[GridBlock]) -> None:
        """`uncleaned` has this site's own signals, with no filter. No site gets another's."""
        is_watched = self._monitor.is_watched
        engine.set_charted(is_watched)
        if uncleaned and is_watched:
            self._monitor.send(UNCLEANED, [self._trace(block) for block in uncleaned])
        for update in engine.drain_chart_updates():
            if isinstance(update, bytes):
                self._monitor.send(FRAME, update)
            elif isinstance(update, BlockScores):
                self._monitor.send(BLOCK, update)
            else:
                self._monitor.send(WINDOW, window_row(self._schema, update))

    def _trace(self, block: GridBlock) -> TraceChunk:
        """Returns the block in the units of the page, with samples counted from the start."""
        data = (block.data * self._scales[block.signal]).astype(np.float32)
        index = block.index - self._first_index
        return TraceChunk(block.signal.participant, "uncleaned", index, data)
