"""The daemon's share in the monitor's charts: it passes on what the engine and the grid give."""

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
    """The time courses are always kept. All else is worked out only while a page is open."""

    def __init__(
        self, monitor: SiteMonitor, analysis: Analysis, layout: GridLayout, start_s: float
    ) -> None:
        self._monitor = monitor
        self._start = round(start_s * GRID_SFREQ)
        self._scales = {signal: scales_of(channels) for signal, channels in layout.items()}
        self._outline = chart_schema(analysis, layout)
        monitor.send(SCHEMA, self._outline)

    def step(self, analysis: EngineClient, uncleaned: list[GridBlock]) -> None:
        """`uncleaned` is of this site's own participants: no site gets another's."""
        is_watched = self._monitor.is_watched
        analysis.set_charted(is_watched)
        if uncleaned and is_watched:
            self._monitor.send(UNCLEANED, [self._stretch(block) for block in uncleaned])
        for news in analysis.drain_chart_updates():
            if isinstance(news, bytes):
                self._monitor.send(FRAME, news)
            elif isinstance(news, BlockScores):
                self._monitor.send(BLOCK, news)
            else:
                self._monitor.send(WINDOW, window_row(self._outline, news))

    def _stretch(self, block: GridBlock) -> TraceChunk:
        data = (block.data * self._scales[block.signal]).astype(np.float32)
        return TraceChunk(block.signal.participant, "uncleaned", block.index - self._start, data)
