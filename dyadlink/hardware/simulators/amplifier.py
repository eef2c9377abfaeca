"""The `simulated` driver: a head, a trigger input and an auxiliary input, all equally late."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dyadlink.config import Session, amplifiers
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators.dyad import simulate
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.signals import Channel, Floats, Layout
from dyadlink.simulation import Brain
from dyadlink.text import lookup, quote

# The anti-alias filter: its reach to each side in samples, and its edge as a share of the rate.
REACH = 16
CUTOFF = 0.4
# Bounds the memory that filtering a long read takes.
PIECE = 256

# How to read (1, frames), counted from the session's start, and their rate.
Sound: TypeAlias = tuple[Callable[[int, int], Floats], float]


class SimulatedDevice:
    """Sample k is stamped k / sfreq after the start, and shows what was `hidden_delay_ms` earlier.

    `trigger`, which gives the trigger input's values, and `listener`, which adds to the EEG, get
    those true times in seconds from the session's start. `sound` is what the auxiliary input has.
    """

    def __init__(self, session: Session, site: str, name: str) -> None:
        settings = session.sites[site].amplifiers[name]
        assert isinstance(settings, amplifiers.SimulatedAmplifier)
        wearers = [(p.site, p.amplifier) for p in session.participants.values()]
        if wearers.count((site, name)) != 1:
            raise DyadlinkError(
                "A simulated amplifier is one head. Give it exactly one participant."
            )
        self._settings = settings
        person = wearers.index((site, name))
        self._brain = brain = simulate(session).brain(person, settings.sfreq, settings.n_channels)
        channels = [
            Channel(label, "eeg", "volts", tuple(position.tolist()))
            for label, position in zip(brain.ch_names, brain.positions, strict=True)
        ]
        wired = settings.timecode or settings.triggers
        self._has_trigger = bool(wired and wired.channel)
        if wired and wired.channel:
            channels.append(Channel(wired.channel, "stim", "none"))
        if settings.audio_copy:
            channels.append(Channel(settings.audio_copy.channel, "misc", "none"))
        for channel in channels[settings.n_channels :]:
            if lookup(channel.name, brain.ch_names):
                raise DyadlinkError(
                    f"{quote(channel.name)} is one of its EEG channels. Choose another name."
                )
        self._sound: Sound | None = None
        audio = session.sites[site].audio
        # Whoever runs a simulated card plugs in its sound.
        if settings.audio_copy and not (audio and audio.simulated and audio.device):
            self._sound = _microphone(session, site, settings.audio_copy.sound)
        self.layout = Layout(settings.sfreq, tuple(channels))
        self.n_samples: int | None = None
        self._trigger: Callable[[Floats], Floats] | None = None
        self._listener: Callable[[Brain, Floats, Floats], Floats] | None = None

    def connect_trigger(self, trigger: Callable[[Floats], Floats]) -> None:
        self._trigger = trigger

    def connect_listener(self, listener: Callable[[Brain, Floats, Floats], Floats]) -> None:
        self._listener = listener

    def connect_audio(self, read: Callable[[int, int], Floats], sfreq: float) -> None:
        self._sound = (read, sfreq)

    def read(self, start: int, stop: int) -> Floats:
        settings = self._settings
        true = np.arange(start, stop) - settings.hidden_delay_ms * settings.sfreq / 1000
        true_s = true / settings.sfreq
        if not settings.hidden_delay_ms or stop == start:
            eeg: Floats = self._brain.read(start, stop)
        else:
            eeg = _sampled(self._brain.read, true, cutoff=0.5)
        rows = [self._listener(self._brain, eeg, true_s) if self._listener else eeg]
        if self._has_trigger:
            rows.append((self._trigger(true_s) if self._trigger else np.zeros(len(true)))[None])
        if self._sound and len(true):
            read, sfreq = self._sound
            cutoff = CUTOFF * min(1.0, settings.sfreq / sfreq)
            rows.append(_sampled(read, true_s * sfreq, cutoff))
        elif settings.audio_copy:
            rows.append(np.zeros((1, len(true))))
        return np.concatenate(rows, dtype=np.float32)


def _microphone(session: Session, site: str, sound: str) -> Sound:
    jacks = {f"spoken by {name}": jack for name, jack in session.microphones(site).items()}
    microphones = open_microphones(session, site)
    if microphones is None or sound not in jacks:
        raise DyadlinkError(
            f"A simulated amplifier cannot copy {quote(sound)}. Name a microphone of a site whose "
            "audio is a file or simulated, or take audio_copy out."
        )
    row = slice(jacks[sound] - 1, jacks[sound])
    return lambda start, stop: microphones.read(start, stop)[row], microphones.layout.sfreq


def _sampled(read: Callable[[int, int], Floats], positions: Floats, cutoff: float) -> Floats:
    """A signal between its samples, with nothing above `cutoff` of its rate. It is 0 before 0."""
    reach = math.ceil(REACH / (2 * cutoff))
    pieces = []
    for part in np.split(positions, range(PIECE, len(positions), PIECE)):
        taps = np.floor(part).astype(int)[:, None] + np.arange(1 - reach, reach + 1)
        apart = taps - part[:, None]
        kernel = 2 * cutoff * np.sinc(2 * cutoff * apart) * np.cos(np.pi / 2 * apart / reach) ** 2
        first = max(0, int(taps[0, 0]))
        stop = max(1, int(taps[-1, -1]) + 1)
        near = read(first, stop)[:, np.maximum(taps, 0) - first]
        pieces.append(np.einsum("cst,st->cs", near, np.where(taps < 0, 0, kernel)))
    return np.concatenate(pieces, axis=1)
