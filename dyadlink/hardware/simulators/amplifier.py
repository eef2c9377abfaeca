"""The `simulated` driver: EEG, a trigger input and an auxiliary input, all with the same delay."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from dyadlink.config import Session
from dyadlink.config.amplifiers import SimulatedAmplifier
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators.dyad import simulate
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.signals import Channel, Floats, Layout
from dyadlink.simulation import Brain
from dyadlink.text import lookup, quote

# The anti-alias filter: its zero crossings to each side, and its cutoff as a fraction of the rate.
ZERO_CROSSINGS = 16
CUTOFF = 0.4
NYQUIST = 0.5
# A long read is filtered this many samples at a time, which bounds the memory that it takes.
BATCH_SAMPLES = 256

# Returns (channels, samples) from one sample number to another, counted from the session's start.
Read: TypeAlias = Callable[[int, int], Floats]


class _AudioInput(NamedTuple):
    """What is plugged into the auxiliary input: one channel at `sfreq` Hz."""

    read: Read
    sfreq: float


class SimulatedDevice:
    """The amplifier of one simulated participant, as a `SeekableSource`.

    Sample k has the timestamp k / sfreq, and shows what happened `hidden_delay_ms` earlier. The
    `connect_` methods plug in its cables. Their functions get those true times, in seconds from the
    session's start, and are called by whichever thread reads.
    """

    def __init__(self, session: Session, site: str, name: str) -> None:
        settings = session.sites[site].amplifiers[name]
        assert isinstance(settings, SimulatedAmplifier)
        self._settings = settings
        person = _participant_index(session, site, name)
        self._brain = simulate(session).brain(person, settings.sfreq, settings.n_channels)
        eeg = [
            Channel(label, "eeg", "volts", tuple(position.tolist()))
            for label, position in zip(self._brain.ch_names, self._brain.positions, strict=True)
        ]
        inputs = _input_channels(settings, self._brain.ch_names)
        self._has_trigger_channel = any(channel.type == "stim" for channel in inputs)
        self.layout = Layout(settings.sfreq, (*eeg, *inputs))
        self.n_samples: int | None = None
        self._trigger: Callable[[Floats], Floats] | None = None
        self._listener: Callable[[Brain, Floats, Floats], Floats] | None = None
        self._audio: _AudioInput | None = None
        audio = session.sites[site].audio
        # Whoever runs a simulated audio interface connects its audio.
        has_simulated_interface = audio and audio.simulated and audio.device
        if settings.audio_copy and not has_simulated_interface:
            self._audio = _microphone(session, site, settings.audio_copy.sound)

    def connect_trigger(self, trigger: Callable[[Floats], Floats]) -> None:
        """`trigger` returns the trigger input's value at each of some true times."""
        self._trigger = trigger

    def connect_listener(self, listener: Callable[[Brain, Floats, Floats], Floats]) -> None:
        """`listener` gets the brain, its EEG and the true times, and adds evoked responses."""
        self._listener = listener

    def connect_audio(self, read: Read, sfreq: float) -> None:
        """`read` returns the auxiliary input's audio as (1, frames), at `sfreq` Hz."""
        self._audio = _AudioInput(read, sfreq)

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples): the EEG in volts, and then the inputs."""
        settings = self._settings
        true_samples = np.arange(start, stop) - settings.hidden_delay_ms * settings.sfreq / 1000
        true_s = true_samples / settings.sfreq
        if settings.hidden_delay_ms and stop != start:
            eeg = _interpolate(self._brain.read, true_samples, NYQUIST)
        else:
            eeg = self._brain.read(start, stop)
        if self._listener:
            eeg = self._listener(self._brain, eeg, true_s)
        rows = [eeg]
        if self._has_trigger_channel:
            words = self._trigger(true_s) if self._trigger else np.zeros(len(true_s))
            rows.append(words[None])
        if self._audio and len(true_s):
            cutoff = CUTOFF * min(1.0, settings.sfreq / self._audio.sfreq)
            rows.append(_interpolate(self._audio.read, true_s * self._audio.sfreq, cutoff))
        elif settings.audio_copy:
            rows.append(np.zeros((1, len(true_s))))
        return np.concatenate(rows, dtype=np.float32)


def _participant_index(session: Session, site: str, amplifier: str) -> int:
    amplifiers = [(person.site, person.amplifier) for person in session.participants.values()]
    if amplifiers.count((site, amplifier)) != 1:
        raise DyadlinkError(
            "A simulated amplifier records one person. Give it exactly one participant."
        )
    return amplifiers.index((site, amplifier))


def _input_channels(settings: SimulatedAmplifier, eeg_names: Sequence[str]) -> list[Channel]:
    """Returns the trigger and auxiliary channels that the session file names."""
    channels = []
    trigger_table = settings.timecode or settings.triggers
    if trigger_table and trigger_table.channel:
        channels.append(Channel(trigger_table.channel, "stim", "none"))
    if settings.audio_copy:
        channels.append(Channel(settings.audio_copy.channel, "misc", "none"))
    for channel in channels:
        if lookup(channel.name, eeg_names):
            raise DyadlinkError(
                f"{quote(channel.name)} is one of its EEG channels. Choose another name."
            )
    return channels


def _microphone(session: Session, site: str, sound: str) -> _AudioInput:
    inputs = {f"spoken by {name}": number for name, number in session.microphones(site).items()}
    microphones = open_microphones(session, site)
    if microphones is None or sound not in inputs:
        raise DyadlinkError(
            f"A simulated amplifier cannot copy {quote(sound)}. Name a microphone of a site whose "
            "audio is a file or simulated, or take audio_copy out."
        )
    row = inputs[sound] - 1

    def read(start: int, stop: int) -> Floats:
        return microphones.read(start, stop)[row : row + 1]

    return _AudioInput(read, microphones.layout.sfreq)


def _interpolate(read: Read, positions: Floats, cutoff: float) -> Floats:
    """Returns a signal at fractional sample `positions`, as (channels, positions).

    It uses a Hann-windowed sinc, low-pass at `cutoff` times the signal's rate. Before sample 0 the
    signal is 0.
    """
    half_width = math.ceil(ZERO_CROSSINGS / (2 * cutoff))
    results = []
    for batch in np.split(positions, range(BATCH_SAMPLES, len(positions), BATCH_SAMPLES)):
        # All of these are (positions, taps).
        taps = np.floor(batch).astype(int)[:, None] + np.arange(1 - half_width, half_width + 1)
        distance = taps - batch[:, None]
        window = np.cos(np.pi / 2 * distance / half_width) ** 2
        kernel = 2 * cutoff * np.sinc(2 * cutoff * distance) * window
        kernel[taps < 0] = 0
        first = max(0, int(taps[0, 0]))
        stop = max(1, int(taps[-1, -1]) + 1)
        neighbours = read(first, stop)[:, np.maximum(taps, 0) - first]
        results.append(np.einsum("cpt,pt->cp", neighbours, kernel))
    return np.concatenate(results, axis=1)
