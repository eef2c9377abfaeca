"""Plays a file or a simulation in real time, as if it were a live amplifier."""

from collections import deque

import numpy as np

from dyadlink.acquisition.outlets import AmplifierOutlet
from dyadlink.acquisition.sinks import SampleSinks
from dyadlink.hardware.device import HasMarkers
from dyadlink.hardware.files.source import Pacer, SeekableSource
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.signals import Block
from dyadlink.sync.session_clock import RunInterval, SessionClock
from dyadlink.text import quote

# A file that ends within this of the session's end is not worth a notice.
EARLY_END_S = 1.0


class FileSource:
    """A file or a simulation in an amplifier's place: the counterpart of `LiveSource`.

    It begins at the session's start and runs on session time, so it needs no clock fit. The
    amplifier's thread calls `step` in a loop; any thread may read the attributes.
    """

    ready = True

    def __init__(
        self,
        name: str,
        source: SeekableSource,
        outlet: AmplifierOutlet,
        sinks: SampleSinks,
        clock: SessionClock,
        notices: Notices,
        delay_s: float = 0.0,
    ) -> None:
        self._delay_s = delay_s
        self._name = name
        self._source = source
        self._outlet = outlet
        self._sinks = sinks
        self._clock = clock
        self._notices = notices
        self._pacer: Pacer | None = None  # made when the session's start is known
        markers = source.markers if isinstance(source, HasMarkers) else ()
        self._markers = deque(sorted(markers, key=lambda marker: marker.sample))
        self.sfreq = source.layout.sfreq
        self.finished = False

    def step(self) -> None:
        """Delivers the samples and markers that have become due.

        After an error it may be called again. The samples that it cost are recorded as NaN.
        """
        span = self._clock.span
        if span is None or self.finished:
            return
        if self._pacer is None:
            self._pacer = Pacer(self._source, span.start_s - self._delay_s, span.joined_s)
        # An amplifier with a delay delivers each sample that much later than what it shows.
        due_s = self._clock.to_session(now()) - self._delay_s
        first = self._pacer.position
        try:
            block = self._pacer.read_until(min(due_s, span.stop_s))
            local = self._record(block) if block else None
        except BaseException:
            # A played source's samples are timed by their count, so none may be left out.
            if missing := self._missing(first, self._pacer.position, span):
                self._record(missing)
            raise
        self._forward_markers(self._pacer.position, span)
        if block and local:
            self._outlet.push(local)
            self._sinks.analyse(block)
        if self._pacer.ended and due_s < span.stop_s - EARLY_END_S:
            self._notices.info(
                Code.AMPLIFIER_FILE_ENDED,
                f"The file of amplifier {quote(self._name)} has played to its end.",
                subject=self._name,
            )
        if self._pacer.ended or due_s >= span.stop_s:
            self._sinks.close()
            self.finished = True

    def _record(self, block: Block) -> Block:
        """Records samples that are in session time. Returns them in local time."""
        local = Block(block.data, self._clock.to_local(block.times_s))
        self._sinks.record(local)
        return local

    def _missing(self, first: int, stop: int, span: RunInterval) -> Block:
        """Returns those samples as a gap: NaN, and 0 in the trigger channels."""
        layout = self._source.layout
        values = [0.0 if channel.type == "stim" else np.nan for channel in layout.channels]
        data = np.tile(np.array(values, layout.dtype)[:, None], stop - first)
        return Block(data, span.start_s - self._delay_s + np.arange(first, stop) / self.sfreq)

    def _forward_markers(self, stop_sample: int, span: RunInterval) -> None:
        while self._markers and self._markers[0].sample < stop_sample:
            sample, text = self._markers.popleft()
            time_s = span.start_s - self._delay_s + sample / self.sfreq
            if span.joined_s <= time_s < span.stop_s:
                self._sinks.mark(time_s, text)
