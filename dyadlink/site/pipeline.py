"""The main thread's work on the signals: onto the grid, to the peers, and through the engine."""

from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from dyadlink.analysis_online.site_grid import SiteGrid
from dyadlink.recording.disk.paths import results_of_part
from dyadlink.runtime.threads import drain
from dyadlink.signals import GridBlock
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.service import AudioService
from dyadlink.site.engine.service import EngineService
from dyadlink.site.lifecycle.rejoin import SnapshotKeeper
from dyadlink.site.markers import MarkerBus
from dyadlink.site.monitor.charts import ChartForwarder
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.site.monitor.raw_traces import RawTraces
from dyadlink.site.service import Service, SessionStart, SiteContext
from dyadlink.site.sharing.grid import GridStreams
from dyadlink.streaming.link import Link


@dataclass(frozen=True)
class PipelineInputs:
    """Where the pipeline's data come from. The link's thread appends to `from_peers`."""

    amplifiers: Sequence[SiteAmplifier]
    audio: AudioService
    from_peers: deque[GridBlock]
    markers: MarkerBus


class SignalPipeline(Service):
    """Resamples this site's signals to the 128 Hz grid, and feeds the engine every site's.

    The signals have been recorded and published on LSL before they come here. It is constructed at
    the start, when every site's channels are known.
    """

    def __init__(
        self,
        context: SiteContext,
        inputs: PipelineInputs,
        grid: SiteGrid,
        link: Link,
        engine: EngineService,
        monitor: SiteMonitor,
        start: SessionStart,
    ) -> None:
        session = context.session
        site = context.site
        self._context = context
        self._inputs = inputs
        self._grid = grid
        self._link = link
        self._monitor = monitor
        self._streams = GridStreams(
            site, start.layout, grid.layout, context.recorder, context.clock
        )
        self.engine = engine.make_client(start)
        self._charts = ChartForwarder(monitor, session.analysis, start.layout, start.span.start_s)
        self._raw_traces = {
            amplifier.name: RawTraces(amplifier.layout.sfreq, grid.source_rows(amplifier.name))
            for amplifier in inputs.amplifiers
        }
        self._snapshots = SnapshotKeeper(session, site, link, start.snapshot)
        self._has_all_audio = False

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self.engine)

    def step(self, now_s: float) -> None:
        """Records, shares and analyses the grid data that have come since the last step."""
        span = self._context.span
        session_s = self._context.clock.to_session(now_s)

        own = self._streams.record(self._resample_own_signals(), span, session_s)
        self._link.share(own)
        theirs = self._streams.record(drain(self._inputs.from_peers), span, session_s)

        self._follow_recording()
        self.engine.add_blocks(own + theirs)
        self._forward_markers()
        self.engine.step(session_s, span.stop_s)
        raw = [block for traces in self._raw_traces.values() for block in traces.drain()]
        self._charts.step(self.engine, raw)

    @property
    def drained(self) -> bool:
        return self.engine.is_complete(self._context.span.stop_s)

    def finish(self, health: Mapping[str, object]) -> None:
        """Runs the engine to the stop, and completes the results. `health` goes in the summary."""
        self._follow_recording()
        self._forward_markers()
        self.engine.finish(self._context.span.stop_s, health)
        self._charts.step(self.engine, [])

    def _follow_recording(self) -> None:
        """Moves the results to where the operator has had the recording go on."""
        *earlier, latest = self._context.recorder.paths
        if earlier and (folder := results_of_part(latest)) != self.engine.folder:
            self.engine.continue_in(folder)

    def _resample_own_signals(self) -> list[GridBlock]:
        audio = self._inputs.audio
        blocks = []
        for track_block in audio.new_blocks:
            blocks += self._grid.push_audio(*track_block)
        if audio.drained and not self._has_all_audio:
            self._has_all_audio = True
            blocks += self._grid.finish_audio()
        for amplifier in self._inputs.amplifiers:
            for chunk in drain(amplifier.grid_queue):
                if chunk is None:
                    blocks += self._grid.finish_brain(amplifier.name)
                else:
                    blocks += self._grid.push_brain(amplifier.name, chunk)
                    if self._monitor.is_watched:
                        self._raw_traces[amplifier.name].add(chunk)
        return blocks

    def _forward_markers(self) -> None:
        bus = self._inputs.markers
        markers = bus.drain_markers()
        for marker in markers:
            self._monitor.show_marker(marker)
        self.engine.add_markers(self._snapshots.update(markers, bus.controls))
