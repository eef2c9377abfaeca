"""Connects simulated amplifiers to the site's audio, so that they have something to calibrate.

A simulated participant responds to the audio that was really played, and a simulated audio
loop-back channel carries the audio that was really captured.
"""

import threading
from collections import deque
from collections.abc import Sequence

import numpy as np

from dyadlink.calibration.plan import can_be_tested
from dyadlink.hardware.simulators.amplifier import SimulatedDevice
from dyadlink.hardware.simulators.sound_card import UNREPORTED_S
from dyadlink.signals import Block, Floats
from dyadlink.simulation import Brain
from dyadlink.simulation.listener import EvokedListener
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.service import AudioService
from dyadlink.site.service import Service, SiteContext
from dyadlink.streaming.audio.tracks import track_name

# The background EEG is scaled down, so that a few tones show the peak that takes a person hundreds.
BACKGROUND_GAIN = 0.01
# An audio interface that has stopped must not stop the amplifier too.
MAX_WAIT_S = 1.0
# Some ten seconds of audio, for an amplifier that has fallen behind.
MAX_CHUNKS = 250


class SimulatedListeners(Service):
    """Passes each iteration's audio to the simulated amplifiers. Real ones need nothing."""

    def __init__(
        self, context: SiteContext, amplifiers: Sequence[SiteAmplifier], audio: AudioService
    ) -> None:
        session = context.session
        site = session.sites[context.site]
        self._context = context
        self._audio = audio
        devices = {
            amplifier.name: amplifier.source
            for amplifier in amplifiers
            if isinstance(amplifier.source, SimulatedDevice)
        }

        self._participants: dict[str, _SimulatedParticipant] = {}
        for name, participant in session.participants.items():
            device = devices.get(str(participant.amplifier))
            if device and participant.site == context.site and can_be_tested(session, name):
                self._participants[name] = _SimulatedParticipant()
                device.connect_listener(self._participants[name])

        # What a simulated audio interface adds in each direction without reporting it.
        self._latency_s = 0.0
        self._loopbacks: dict[str, _LoopbackInput] = {}
        if site.audio and site.audio.simulated:
            self._latency_s = UNREPORTED_S
            for name, device in devices.items():
                if copy := site.amplifiers[name].audio_copy:
                    loopback = self._loopbacks.setdefault(copy.sound, _LoopbackInput())
                    device.connect_audio(loopback.read, site.audio.sfreq)

    def step(self, now_s: float) -> None:
        for track, sfreq, block in self._audio.new_blocks:
            elapsed_s = block.times_s - self._context.span.start_s
            is_whole_mix = track.kind == "heard" and not track.voice
            if is_whole_mix and track.participant in self._participants:
                at_the_ear = Block(block.data, elapsed_s + self._latency_s)
                self._participants[track.participant].hear(at_the_ear)
            if loopback := self._loopbacks.get(track_name(track)):
                first_frame = round((elapsed_s[0] - self._latency_s) * sfreq)
                loopback.add(first_frame, block.data)


class _SimulatedParticipant:
    """Adds an auditory evoked response to simulated EEG. Times count from the session's start.

    The main thread calls `hear`. The amplifier's thread calls the object, and waits for the audio.
    """

    def __init__(self) -> None:
        self._listener = EvokedListener()
        self._new_audio = threading.Condition()

    def hear(self, block: Block) -> None:
        with self._new_audio:
            self._listener.hear(block.data[0], block.times_s)
            self._new_audio.notify()

    def __call__(self, brain: Brain, eeg: Floats, times_s: Floats) -> Floats:
        """Returns `eeg`, (channels, samples) in volts, with the response to what was heard."""
        listener = self._listener
        with self._new_audio:
            self._new_audio.wait_for(lambda: listener.known_until_s >= times_s[-1], MAX_WAIT_S)
            response = listener.response(times_s)
        evoked = brain.response_pattern[:, None] * response
        return (BACKGROUND_GAIN * eeg + evoked).astype(eeg.dtype)


class _LoopbackInput:
    """The recent audio at one input's socket. Frames are numbered from the session's start.

    The main thread calls `add`. Amplifiers' threads call `read`, which waits for the audio.
    """

    def __init__(self) -> None:
        # Each with the number of its first frame.
        self._chunks: deque[tuple[int, Floats]] = deque(maxlen=MAX_CHUNKS)
        self._next_frame = 0
        self._new_audio = threading.Condition()

    def add(self, first_frame: int, audio: Floats) -> None:
        """Adds `audio`, which is (1, frames)."""
        with self._new_audio:
            self._chunks.append((first_frame, audio))
            self._next_frame = first_frame + audio.shape[1]
            self._new_audio.notify_all()

    def read(self, start: int, stop: int) -> Floats:
        """Returns (1, stop - start), with silence where there is no audio."""
        audio = np.zeros((1, stop - start), np.float32)
        with self._new_audio:
            self._new_audio.wait_for(lambda: self._next_frame >= stop, MAX_WAIT_S)
            for first_frame, chunk in self._chunks:
                overlap = chunk[:, max(0, start - first_frame) : max(0, stop - first_frame)]
                offset = max(0, first_frame - start)
                audio[:, offset : offset + overlap.shape[1]] = overlap
        return audio
