"""Runs the assessors on this site's raw EEG, MEG and audio, in a thread of their own."""

import threading
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack

from dyadlink.acquisition.assessors import SignalReport, SiteAssessors
from dyadlink.assessment.duplicates import SecondSpectrum
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Block
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.service import AudioService
from dyadlink.site.audio.track_recorder import TrackBlock
from dyadlink.site.service import Service, SiteContext

ASSESS_EVERY_S = 0.25
# Over a minute of blocks. They pile up only if the thread keeps failing, which is reported.
MAX_WAITING_BLOCKS = 20_000
MAX_WAITING_SPECTRA = 10_000


class SignalWatch(Service):
    """Feeds the assessors what has been recorded. `report` is replaced four times a second.

    The main thread only passes references on, so neither the recording, the grid nor a marker
    waits for an assessor.
    """

    def __init__(
        self, context: SiteContext, amplifiers: Sequence[SiteAmplifier], audio: AudioService
    ) -> None:
        self._context = context
        self._audio = audio
        self._amplifiers = amplifiers
        self._layouts = {amplifier.name: amplifier.layout for amplifier in amplifiers}
        self._taps = {amplifier.name: amplifier.tap() for amplifier in amplifiers}
        # An amplifier's name with its block in local time, or audio.
        self._waiting: deque[tuple[str, Block] | TrackBlock] = deque(maxlen=MAX_WAITING_BLOCKS)
        self._others: deque[SecondSpectrum] = deque(maxlen=MAX_WAITING_SPECTRA)
        self._passed_on_s = 0.0  # in seconds from the start: all from before it is in the queue
        self._lock = threading.Lock()  # for the assessors, which the main thread finishes
        self._assessors: SiteAssessors | None = None
        self.report = SignalReport()

    def open(self, stack: ExitStack) -> None:
        notices = self._context.notices
        worker = Worker("assessment", self._assess, notices, ASSESS_EVERY_S, restarts=True)
        stack.enter_context(worker)

    def step(self, now_s: float) -> None:
        span = self._context.clock.span
        if span is None:
            return
        for name, tap in self._taps.items():
            self._waiting.extend((name, block) for block in drain(tap))
        self._waiting.extend(self._audio.new_blocks)
        self._passed_on_s = min(self._context.clock.to_session(now_s), span.stop_s) - span.start_s

    def compare(self, spectra: Sequence[SecondSpectrum]) -> None:
        """Queues the spectra of another site's report."""
        self._others.extend(spectra)

    def end(self) -> None:
        self._assess(is_last=True)

    def _assess(self, is_last: bool = False) -> None:
        context = self._context
        if context.clock.span is None:
            return
        with self._lock:
            if self._assessors is None:
                start_s = context.span.start_s
                self._assessors = SiteAssessors(
                    context.session, context.site, self._layouts, start_s
                )
            seconds = max(0.0, self._passed_on_s)
            for _ in range(len(self._waiting)):  # one by one, so that an error costs only one
                self._push(self._assessors, self._waiting.popleft())
            self._add_mistimed(self._assessors, seconds, is_last)
            self._assessors.compare(drain(self._others))
            if is_last:
                self._assessors.finish()
            self.report = self._assessors.report(seconds)

    def _add_mistimed(self, assessors: SiteAssessors, seconds: float, is_last: bool) -> None:
        present_s = self._context.span.start_s + seconds
        for amplifier in self._amplifiers:
            for start_s, stop_s in amplifier.find_mistimed(is_last):
                # A span in the future, after a jump of the clock, would hide those that follow.
                if start_s < present_s:
                    assessors.add_mistimed(amplifier.name, start_s, min(stop_s, present_s))

    def _push(self, assessors: SiteAssessors, item: tuple[str, Block] | TrackBlock) -> None:
        if isinstance(item, TrackBlock):
            assessors.push_audio(item.track, item.sfreq, item.block)
            return
        name, block = item
        assessors.push_brain(name, Block(block.data, self._context.clock.to_session(block.times_s)))
