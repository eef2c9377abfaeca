"""What the audio process tells its daemon."""

from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Block, Floats, Signal
from dyadlink.streaming.audio.playout import Glitch, PlayoutPoint
from dyadlink.streaming.audio.stimuli import Onset


@dataclass(frozen=True)
class AudioChunk:
    """An unbroken piece of several tracks, as (tracks, frames), from a session time on.

    A track that names a voice but no participant is another site's microphone as it arrived.
    """

    tracks: tuple[Signal, ...]
    sfreq: float
    start_s: float
    period_s: float
    data: Floats

    @property
    def block(self) -> Block:
        return Block(self.data, self.start_s + self.period_s * np.arange(self.data.shape[1]))


@dataclass(frozen=True)
class CardEvent:
    """Something about this site's own sound card. docs/audio.md lists the kinds."""

    time_s: float
    what: str
    subject: str
    value: float


@dataclass(frozen=True)
class AudioStatus:
    """All that has happened since the last report, and how things stand."""

    sounds: list[AudioChunk]
    playouts: list[tuple[str, Glitch | PlayoutPoint]]
    onsets: list[Onset]
    card_events: list[CardEvent]
    has_alarms: bool
    cards: list[str]
    ready: bool
    silent_sites: list[str]
    delays_s: dict[str, float | None]
    rates: dict[str, float]
    worst_callback_s: float
