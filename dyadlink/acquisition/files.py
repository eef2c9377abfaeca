"""Plays a file or a simulation as an amplifier, on LSL and for the rest of the site."""

from collections import deque

from dyadlink.acquisition.live import SampleSinks
from dyadlink.acquisition.outlets import AmplifierOutlet
from dyadlink.hardware.device import HasMarkers
from dyadlink.hardware.files.source import Pacer, SeekableSource
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.signals import Block
from dyadlink.sync.session_clock import SessionClock
from dyadlink.text import quote


class FileSource:
    """A file or a simulation. It begins at the session's start and keeps session time."""

    ready = True

    def __init__(
        self,
        name: str,
        playback: SeekableSource,
        outlet: AmplifierOutlet,
        sinks: SampleSinks,
        clock: SessionClock,
        notices: Notices,
        delay_s: float = 0.0,
    ) -> None:
        self._delay_s = delay_s
        self._name = name
        self._playback = playback
        self._outlet = outlet
        self._sinks = sinks
        self._clock = clock
        self._notices = notices
        self._pacer: Pacer | None = None
        markers = playback.markers if isinstance(playback, HasMarkers) else ()
        self._markers = deque(sorted(markers, key=lambda marker: marker.sample))
        self.sfreq = playback.layout.sfreq
        self.finished = False

    def step(self) -> None:
        span = self._clock.span
        if span is None or self.finished:
            return
        self._pacer = self._pacer or Pacer(
            self._playback, span.start_s - self._delay_s, span.joined_s
        )
        now_s = self._clock.to_session(now())
        # A sample is given when it was taken, although it tells of an earlier moment.
        now_s -= self._delay_s
        block = self._pacer.read_until(min(now_s, span.stop_s))
        while self._markers and self._markers[0].sample < self._pacer.position:
            sample, text = self._markers.popleft()
            time_s = span.start_s - self._delay_s + sample / self.sfreq
            if span.joined_s <= time_s < span.stop_s:
                self._sinks.mark(time_s, text)
        if block:
            local = Block(block.data, self._clock.to_local(block.times_s))
            self._sinks.record(local)
            self._outlet.push(local)
            self._sinks.analyse(block)
        if self._pacer.ended and now_s < span.stop_s - 1:
            self._notices.info(
                Code.AMPLIFIER_FILE_ENDED,
                f"The file of amplifier {quote(self._name)} has played to its end.",
                subject=self._name,
            )
        if self._pacer.ended or now_s >= span.stop_s:
            self._sinks.analyse(None)
            self.finished = True
