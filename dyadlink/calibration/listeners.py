"""Lets simulated amplifiers answer the sound that really left the card, and copy what came in."""

import threading
from collections import deque
from collections.abc import Sequence

import numpy as np

from dyadlink.calibration.plan import can_be_tested
from dyadlink.config import Session
from dyadlink.hardware.simulators.amplifier import SimulatedDevice
from dyadlink.hardware.simulators.sound_card import UNREPORTED_S
from dyadlink.signals import Block, Floats
from dyadlink.simulation import Brain
from dyadlink.simulation.listener import EvokedListener
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.client import TrackBlock
from dyadlink.streaming.audio.tracks import track_name

# So that a few tones show the planted peak, where a person needs hundreds.
BACKGROUND = 0.01
# A sound card that has stopped must not stop the amplifier too.
MAX_WAIT_S = 1.0
# Some ten seconds of sound, for an amplifier that has fallen behind.
KEPT_PIECES = 250


class SimulatedListeners:
    def __init__(self, session: Session, site: str, amplifiers: Sequence[SiteAmplifier]) -> None:
        audio = session.sites[site].audio
        self._late_s = UNREPORTED_S if audio and audio.simulated else 0.0
        sources = {amplifier.name: amplifier.source for amplifier in amplifiers}
        self._heads: dict[str, _SimulatedHead] = {}
        for name, participant in session.participants.items():
            if participant.site == site and can_be_tested(session, name):
                source = sources[str(participant.amplifier)]
                if isinstance(source, SimulatedDevice):
                    self._heads[name] = _SimulatedHead()
                    source.connect_listener(self._heads[name])
        self._copies: dict[str, _LoopbackInput] = {}
        for name, source in sources.items():
            copy = session.sites[site].amplifiers[name].audio_copy
            if copy and audio and audio.simulated and isinstance(source, SimulatedDevice):
                wire = self._copies.setdefault(copy.sound, _LoopbackInput())
                source.connect_audio(wire.read, audio.sfreq)

    def hear(self, pieces: list[TrackBlock], start_s: float) -> None:
        for track, sfreq, block in pieces:
            if track.kind == "heard" and not track.voice and track.participant in self._heads:
                at_the_ear = Block(block.data, block.times_s - start_s + self._late_s)
                self._heads[track.participant].hear(at_the_ear)
            if wire := self._copies.get(track_name(track)):
                wire.add(round((block.times_s[0] - start_s - self._late_s) * sfreq), block.data)


class _SimulatedHead:
    """The daemon's thread brings the sound, and the amplifier's thread waits for it."""

    def __init__(self) -> None:
        self._listener = EvokedListener()
        self._news = threading.Condition()

    def hear(self, block: Block) -> None:
        with self._news:
            self._listener.hear(block.data[0], block.times_s)
            self._news.notify()

    def __call__(self, brain: Brain, eeg: Floats, times_s: Floats) -> Floats:
        with self._news:
            self._news.wait_for(lambda: self._listener.known_until_s >= times_s[-1], MAX_WAIT_S)
            response = self._listener.response(times_s)
        return (BACKGROUND * eeg + brain.response_pattern[:, None] * response).astype(eeg.dtype)


class _LoopbackInput:
    """An input's sound as it was at the jack, in frames from the session's start."""

    def __init__(self) -> None:
        self._pieces: deque[tuple[int, Floats]] = deque(maxlen=KEPT_PIECES)
        self._stop = 0
        self._news = threading.Condition()

    def add(self, first: int, sound: Floats) -> None:
        with self._news:
            self._pieces.append((first, sound))
            self._stop = first + sound.shape[1]
            self._news.notify_all()

    def read(self, start: int, stop: int) -> Floats:
        sound = np.zeros((1, stop - start), np.float32)
        with self._news:
            self._news.wait_for(lambda: self._stop >= stop, MAX_WAIT_S)
            for first, piece in self._pieces:
                part = piece[:, max(0, start - first) : max(0, stop - first)]
                sound[:, max(0, first - start) :][:, : part.shape[1]] = part
        return sound
