"""One amplifier of a site, connected to its consumers: LSL, the recording and the grid."""

import contextlib
import math
import threading
from collections import deque
from typing import Self

from dyadlink.acquisition.files import FileSource
from dyadlink.acquisition.gaps import Discontinuity
from dyadlink.acquisition.live import LiveSource
from dyadlink.acquisition.outlets import AmplifierOutlet
from dyadlink.acquisition.reader import DeviceReader
from dyadlink.acquisition.timestamped_file import apply_file_timestamps
from dyadlink.config import Session
from dyadlink.hardware.device import Device, HasInfo
from dyadlink.hardware.files.source import length_s
from dyadlink.hardware.registry import open_amplifier, report_opening
from dyadlink.notices import Code, Notices
from dyadlink.recording.amplifier_info import amplifier_event
from dyadlink.recording.events import DiscontinuityEvent, MistimedEvent
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream, numbers_stream
from dyadlink.runtime.threads import Worker
from dyadlink.signals import MAX_MARKER_BYTES, Block, Layout, SessionMarker
from dyadlink.site.service import Service, SiteContext
from dyadlink.streaming.messages import StreamHealth
from dyadlink.sync.device.chunks import RawChunk
from dyadlink.sync.device.hindsight import LiveFitCheck
from dyadlink.sync.session_clock import SessionClock
from dyadlink.text import quote

# A file's thread pauses between its steps. A live device's waits for its data instead.
PLAY_STEP_S = 0.02
# The rows of the stream that keeps a device's own timestamps.
TIMESTAMP_UNITS = {
    "sample": "samples",
    "stamp": "seconds",
    "correction": "seconds",
    "arrival": "seconds",
}


class _Consumers:
    """Where the amplifier's thread delivers. Every method only queues.

    Each consumer has a queue of its own, so none can take samples from another.
    """

    def __init__(
        self,
        site: str,
        name: str,
        layout: Layout,
        recorder: Recorder,
        notices: Notices,
        fit_check: LiveFitCheck,
    ) -> None:
        self._site = site
        self._name = name
        self._period_s = 1 / layout.sfreq
        self._recorder = recorder
        self._notices = notices
        self._fit_check = fit_check
        self.stream = Stream(f"{site} {name}", layout.stream_type, layout, "local")
        self._timestamps_stream = numbers_stream(
            f"{site} {name} stamps", "Stamps", TIMESTAMP_UNITS, local=True
        )
        self.taps: list[deque[Block]] = []
        self.grid_queue: deque[Block | None] = deque()
        self.markers: deque[SessionMarker] = deque()

    def record(self, block: Block) -> None:
        self._recorder.add_samples(self.stream, block)
        block.data.flags.writeable = False  # the taps share it
        block.times_s.flags.writeable = False
        self._fit_check.add_times(block.times_s)
        for tap in self.taps:
            tap.append(block)

    def record_timestamps(self, first: int, chunk: RawChunk) -> None:
        rows = chunk.stamps(first, self._period_s)
        self._fit_check.add_stamps(rows, first + len(chunk))
        local_s = rows[1] + chunk.correction_s
        self._recorder.add_samples(self._timestamps_stream, Block(rows, local_s))

    def record_discontinuity(self, sample: int, discontinuity: Discontinuity) -> None:
        event = DiscontinuityEvent(
            self._name,
            self.stream.name,
            discontinuity.kind,
            sample,
            discontinuity.step_s,
            discontinuity.lost,
        )
        self._recorder.add_event(event)
        self._fit_check.add_break(sample, discontinuity.step_s if discontinuity.lost else 0.0)

    def mark(self, time_s: float, text: str) -> None:
        encoded = text.encode(errors="replace")
        if len(encoded) > MAX_MARKER_BYTES:
            self._notices.warning(
                Code.MARKER_TOO_LONG,
                f"A marker from amplifier {quote(self._name)} was longer than the limit of "
                f"{MAX_MARKER_BYTES} bytes, and was cut there.",
                "Use shorter markers.",
                subject=self._name,
            )
        valid_text = encoded[:MAX_MARKER_BYTES].decode(errors="ignore")
        self.markers.append(SessionMarker(float(time_s), valid_text, self._site, self._name))

    def analyse(self, block: Block) -> None:
        self.grid_queue.append(block)

    def close(self) -> None:
        self.grid_queue.append(None)


class SiteAmplifier(Service):
    """A live device, or a file that is played as one, with the thread that delivers its samples.

    A live device has a second thread, which only reads it. The constructor waits for the device,
    and raises InterruptedError if `stop` is set meanwhile.

    The main thread empties two queues, both in session time. `grid_queue` has the samples, as
    (channels, samples), and then None when they have ended. `markers` has the device's own markers.
    `length_s` is how long a file lasts, and is infinite for a device.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        name: str,
        recorder: Recorder,
        clock: SessionClock,
        notices: Notices,
        stop: threading.Event | None = None,
    ) -> None:
        self._session = session
        self._site = site
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self._stack = contextlib.ExitStack()
        self.name = name
        self.delay_s = session.sites[site].amplifiers[name].delay_ms / 1000

        source = apply_file_timestamps(open_amplifier(session, site, name, stop))
        report_opening(source, site, name, notices)
        self.source = source
        self.layout = source.layout

        self._fit_check = LiveFitCheck(self.layout.sfreq, self.delay_s)
        consumers = _Consumers(site, name, self.layout, recorder, notices, self._fit_check)
        self._consumers = consumers
        self.grid_queue = consumers.grid_queue
        self.markers = consumers.markers
        info = source.info if isinstance(source, HasInfo) else None
        self.event = amplifier_event(name, consumers.stream.name, self.delay_s, info)
        recorder.add_event(self.event)

        outlet = AmplifierOutlet(consumers.stream.name, self.layout)
        self._reader: DeviceReader | None = None
        self.feed: LiveSource | FileSource
        if isinstance(source, Device):
            reader = DeviceReader(name, source, self._reopen, notices)
            self._reader = reader
            self.feed = LiveSource(name, reader, outlet, consumers, clock, notices, self.delay_s)
            self.length_s = math.inf
        else:
            self.feed = FileSource(name, source, outlet, consumers, clock, notices, self.delay_s)
            self.length_s = length_s(source) - self.delay_s

    @classmethod
    def of(cls, context: SiteContext, name: str, stop: threading.Event) -> Self:
        session = context.session
        recorder = context.recorder
        return cls(session, context.site, name, recorder, context.clock, context.notices, stop)

    def __enter__(self) -> Self:
        """For a use without a daemon."""
        with contextlib.ExitStack() as stack:
            self.open(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def open(self, stack: contextlib.ExitStack) -> None:
        if self._reader:
            stack.enter_context(self._reader)
        if isinstance(self.feed, LiveSource):
            stack.callback(self.feed.flush)
        name = f"amplifier {quote(self.name)}"
        pause_s = 0.0 if self.is_device else PLAY_STEP_S
        stack.enter_context(Worker(name, self.feed.step, self._notices, pause_s, restarts=True))

    @property
    def ready(self) -> bool:
        return self.feed.ready

    @property
    def drained(self) -> bool:
        return self.feed.finished

    @property
    def is_device(self) -> bool:
        return isinstance(self.feed, LiveSource)

    def health(self) -> StreamHealth:
        n_written = self._recorder.samples_written(self._consumers.stream)
        return StreamHealth(self.name, n_written, self.feed.sfreq)

    def tap(self) -> deque[Block]:
        """Returns a new queue of every block that is recorded from now on. Keep emptying it.

        The blocks are read-only. Their times are local time, less `delay_s`.
        """
        queue: deque[Block] = deque()
        self._consumers.taps.append(queue)
        return queue

    def find_mistimed(self, is_last: bool) -> list[tuple[float, float]]:
        """Records the new spans of session time in which its live times may be over 1 ms off.

        Returns those that losses may have caused. One thread at a time calls it, and it can take
        tenths of a second. `is_last` says that no more samples will come.
        """
        spans_s = [
            (self._clock.to_session(start_s), self._clock.to_session(stop_s))
            for start_s, stop_s in self._fit_check.find_mistimed(is_last)
        ]
        if spans_s:
            self._recorder.add_event(MistimedEvent(self.name, spans_s))
        return spans_s if self._fit_check.is_lossy else []

    def _reopen(self, stop: threading.Event) -> Device:
        device = open_amplifier(self._session, self._site, self.name, stop, self.source)
        assert isinstance(device, Device)
        return device
