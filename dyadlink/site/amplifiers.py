"""Wires one amplifier to its three readers: LSL, the recording and the grid."""

import contextlib
import math
import threading
from collections import deque
from typing import Self

import numpy as np

from dyadlink.acquisition.files import FileSource
from dyadlink.acquisition.gaps import Discontinuity
from dyadlink.acquisition.live import LiveSource
from dyadlink.acquisition.outlets import AmplifierOutlet
from dyadlink.acquisition.reader import DeviceReader
from dyadlink.acquisition.timestamped_file import apply_file_timestamps
from dyadlink.config import Session
from dyadlink.hardware.device import Device, HasInfo
from dyadlink.hardware.files.source import length_s
from dyadlink.hardware.registry import open_amplifier, remarks
from dyadlink.notices import Code, Notices
from dyadlink.recording.amplifier_info import amplifier_event
from dyadlink.recording.events import DiscontinuityEvent
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream, numbers_stream
from dyadlink.runtime.threads import Worker
from dyadlink.signals import MAX_MARKER_BYTES, Block, SessionMarker
from dyadlink.site.service import Service, SiteContext
from dyadlink.streaming.messages import StreamHealth
from dyadlink.sync.device.chunks import RawChunk
from dyadlink.sync.device.jitter_model import is_nominal_step
from dyadlink.sync.session_clock import SessionClock
from dyadlink.text import quote

PLAY_STEP_S = 0.02
STAMP_UNITS = {"sample": "samples"} | dict.fromkeys(("stamp", "correction", "arrival"), "seconds")


class SiteAmplifier(Service):
    """Each reader gets its own copy of every block, so none can take samples from another.

    The source's own markers wait in `markers`, in session time, for the site to announce them.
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
        self.name = name
        self._recorder = recorder
        self._notices = notices
        self._session = session
        self._site = site
        self.source = source = apply_file_timestamps(open_amplifier(session, site, name, stop))
        for text in remarks(source, site, name):
            notices.warning(Code.AMPLIFIER_REMARK, text, subject=name)
        self.layout = layout = source.layout
        self._stream = Stream(f"{site} {name}", layout.stream_type, layout, "local")
        self._stamps = numbers_stream(f"{site} {name} stamps", "Stamps", STAMP_UNITS, local=True)
        self.grid_queue: deque[Block | None] = deque()
        self.markers: deque[SessionMarker] = deque()
        self._taps: list[deque[Block]] = []
        self.delay_s = session.sites[site].amplifiers[name].delay_ms / 1000
        info = source.info if isinstance(source, HasInfo) else None
        self.opened = amplifier_event(name, self._stream.name, self.delay_s, info)
        recorder.add_event(self.opened)
        outlet = AmplifierOutlet(self._stream.name, layout)
        self.feed: LiveSource | FileSource
        if isinstance(source, Device):
            self._intake = DeviceReader(name, source, self._reopen, notices)
            self.feed = LiveSource(name, self._intake, outlet, self, clock, notices, self.delay_s)
            self.length_s = math.inf
        else:
            self.feed = FileSource(name, source, outlet, self, clock, notices, self.delay_s)
            self.length_s = length_s(source) - self.delay_s

    @classmethod
    def of(cls, context: SiteContext, name: str, stop: threading.Event) -> Self:
        """Finds and opens the device. Raises InterruptedError if `stop` is set meanwhile."""
        session = context.session
        recorder = context.recorder
        return cls(session, context.site, name, recorder, context.clock, context.notices, stop)

    def open(self, stack: contextlib.ExitStack) -> None:
        stack.enter_context(self)

    @property
    def ready(self) -> bool:
        return self.feed.ready

    @property
    def drained(self) -> bool:
        return self.feed.finished

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            if isinstance(self.feed, LiveSource):
                stack.enter_context(self._intake)
                stack.callback(self.feed.flush)
            name = f"amplifier {quote(self.name)}"
            pause_s = 0.0 if self.is_device else PLAY_STEP_S
            stack.enter_context(Worker(name, self.feed.step, self._notices, pause_s))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _reopen(self, stop: threading.Event) -> Device:
        device = open_amplifier(self._session, self._site, self.name, stop, self.source)
        assert isinstance(device, Device)
        return device

    @property
    def is_device(self) -> bool:
        return isinstance(self.feed, LiveSource)

    def health(self) -> StreamHealth:
        return StreamHealth(
            self.name, self._recorder.samples_written(self._stream), self.feed.sfreq
        )

    def tap(self) -> deque[Block]:
        """A queue of its own, for a reader who keeps emptying it, of every block recorded from now.

        They are stamped in this computer's clock, less `delay_s`, and cannot be written to.
        """
        self._taps.append(deque())
        return self._taps[-1]

    def record(self, block: Block) -> None:
        self._recorder.add_samples(self._stream, block)
        block.data.flags.writeable = False
        block.times_s.flags.writeable = False
        for tap in self._taps:
            tap.append(block)

    def record_timestamps(self, first: int, arrival: RawChunk) -> None:
        stamps_s = arrival.block.times_s
        # LSL dates the samples of a chunk at the nominal rate; such stamps need not be kept.
        is_own = np.ones(len(stamps_s), bool)
        is_own[1:] = ~is_nominal_step(
            stamps_s[1:] - stamps_s[:-1], stamps_s[0], 1 / self.layout.sfreq
        )
        (own,) = is_own.nonzero()
        rows = np.empty((len(STAMP_UNITS), len(own)))
        rows[0] = first + own
        rows[1] = stamps_s[own]
        rows[2] = arrival.correction_s
        rows[3] = arrival.arrival_s
        self._recorder.add_samples(self._stamps, Block(rows, rows[1] + arrival.correction_s))

    def record_discontinuity(self, sample: int, discontinuity: Discontinuity) -> None:
        self._recorder.add_event(
            DiscontinuityEvent(
                self.name,
                self._stream.name,
                discontinuity.kind,
                sample,
                discontinuity.step_s,
                discontinuity.lost,
            )
        )

    def mark(self, time_s: float, text: str) -> None:
        encoded = text.encode(errors="replace")
        if len(encoded) > MAX_MARKER_BYTES:
            self._notices.warning(
                Code.MARKER_TOO_LONG,
                f"A marker from amplifier {quote(self.name)} was longer than the limit of "
                f"{MAX_MARKER_BYTES} bytes, and was cut there.",
                "Use shorter markers.",
                subject=self.name,
            )
        text = encoded[:MAX_MARKER_BYTES].decode(errors="ignore")
        self.markers.append(SessionMarker(float(time_s), text, self._site, self.name))

    def analyse(self, block: Block) -> None:
        self.grid_queue.append(block)

    def close(self) -> None:
        self.grid_queue.append(None)
