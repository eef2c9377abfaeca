"""Runs the assessors on this site's raw EEG, MEG and audio, in a thread of their own."""

import threading
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from msgspec.structs import replace

from dyadlink.assessment.assessor import SignalAssessor
from dyadlink.assessment.brain import BrainAssessor
from dyadlink.assessment.duplicates import DuplicateFinder, SecondSpectrum
from dyadlink.assessment.quality import SignalFault, SignalKind, SignalQuality
from dyadlink.assessment.sound import SoundAssessor
from dyadlink.config import Session, pick_channels
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Block, Layout
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.service import AudioService
from dyadlink.site.audio.track_recorder import TrackBlock
from dyadlink.site.service import Service, SiteContext
from dyadlink.text import lookup

ASSESS_EVERY_S = 0.25
# Over a minute of blocks. They pile up only if the thread keeps failing, which is reported.
MAX_WAITING_BLOCKS = 20_000
# The other sites are told of so many seconds at a time, in case they miss some news.
SHARED_SECONDS = 3
MAX_WAITING_SPECTRA = 10_000
SOUND_KINDS = {"spoken": SignalKind.VOICE, "heard": SignalKind.HEARD}

SignalKey = tuple[str, SignalKind]


@dataclass(frozen=True)
class SignalReport:
    """The signals' quality in the session's first `seconds`, and their faults at that moment.

    By `spectra` the other sites can tell whether they have the same samples.
    """

    seconds: float = 0.0
    qualities: tuple[SignalQuality, ...] = ()
    faults: Mapping[SignalKey, tuple[SignalFault, ...]] = field(default_factory=dict)
    spectra: tuple[SecondSpectrum, ...] = ()


class SiteAssessors:
    """An assessor for each signal of each participant at a site. It belongs to one thread.

    `amplifiers` has each one's layout. Blocks are in session time, which `start_s` is in too.
    """

    def __init__(
        self, session: Session, site: str, amplifiers: Mapping[str, Layout], start_s: float
    ) -> None:
        self._start_s = start_s
        self._participants = [name for name, p in session.participants.items() if p.site == site]
        self._duplicates = DuplicateFinder()
        # By amplifier: each participant's rows in it, and their assessor.
        self._brains: dict[str, list[tuple[list[int], BrainAssessor]]] = {}
        # Each is made with its first block, which tells the sampling rate.
        self._sounds: dict[SignalKey, SoundAssessor] = {}
        for name in self._participants:
            amplifier = session.participants[name].amplifier
            if amplifier is None:
                continue
            layout = amplifiers[amplifier]
            rows = pick_channels(session, name, layout.channels)
            names = [channel.name for channel in layout.channels]
            listed = {
                lookup(one, names) for one in session.participants[name].cleaning.bad_channels
            }
            channels = [replace(layout.channels[row], bad=names[row] in listed) for row in rows]
            assessor = BrainAssessor(name, channels, layout.sfreq, self._duplicates)
            self._brains.setdefault(amplifier, []).append((rows, assessor))

    def push_brain(self, amplifier: str, block: Block) -> None:
        """Takes all of an amplifier's channels, as (channels, samples) with no gap."""
        for rows, assessor in self._brains.get(amplifier, []):
            assessor.push(block.data[rows], float(block.times_s[0]) - self._start_s)

    def add_mistimed(self, amplifier: str, start_s: float, stop_s: float) -> None:
        """Takes the next span in which an amplifier's samples may be misplaced."""
        for _, assessor in self._brains.get(amplifier, []):
            assessor.add_mistimed(start_s - self._start_s, stop_s - self._start_s)

    def push_audio(self, audio: TrackBlock) -> None:
        track = audio.track
        if track.participant not in self._participants or track.voice:
            return
        key = (track.participant, SOUND_KINDS[track.kind])
        if key not in self._sounds:
            self._sounds[key] = SoundAssessor(*key, audio.sfreq, self._duplicates)
        self._sounds[key].push(audio.block.data[0], float(audio.block.times_s[0]) - self._start_s)

    def compare(self, spectra: Sequence[SecondSpectrum]) -> None:
        """Takes the spectra of another site's report."""
        self._duplicates.add_from_elsewhere(spectra)

    def finish(self) -> None:
        """Judges the last second of every signal."""
        for assessor in self._all():
            assessor.finish()

    def report(self, seconds: float) -> SignalReport:
        qualities = tuple(assessor.quality(seconds) for assessor in self._all())
        faults = {(one.participant, one.kind): one.faults() for one in self._all()}
        spectra = self._duplicates.latest(self._participants, SHARED_SECONDS)
        return SignalReport(seconds, qualities, faults, spectra)

    def _all(self) -> list[SignalAssessor]:
        brains = [assessor for pairs in self._brains.values() for _, assessor in pairs]
        return [*brains, *self._sounds.values()]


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
            assessors.push_audio(item)
            return
        name, block = item
        assessors.push_brain(name, Block(block.data, self._context.clock.to_session(block.times_s)))
