"""What the audio process sends to its daemon."""

from dataclasses import dataclass, field

import numpy as np

from dyadlink.signals import Block, Floats, Signal
from dyadlink.streaming.audio.playout import Glitch, PlayoutPoint
from dyadlink.streaming.audio.stimuli import Onset


@dataclass(frozen=True)
class AudioChunk:
    """Audio of several tracks with no gap in it. `data` is (tracks, frames).

    `sfreq` is the nominal sampling rate. The first frame is at `start_s`, and `period_s` is the
    measured time between frames. A track that names a voice but no participant is another site's
    microphone as it arrived.
    """

    tracks: tuple[Signal, ...]
    sfreq: float
    start_s: float
    period_s: float
    data: Floats

    @property
    def block(self) -> Block:
        """The same, with a timestamp in session time for every frame."""
        return Block(self.data, self.start_s + self.period_s * np.arange(self.data.shape[1]))


@dataclass(frozen=True)
class CardEvent:
    """An event of this site's own audio interface. docs/audio.md lists the kinds."""

    time_s: float
    what: str
    subject: str
    value: float


@dataclass(frozen=True)
class AudioStatus:
    """The audio process's report: what has happened since the last one, and its present state."""

    chunks: list[AudioChunk]
    # Each with the site whose audio it concerns.
    playout_log: list[tuple[str, Glitch | PlayoutPoint]]
    onsets: list[Onset]
    card_events: list[CardEvent]

    # Whether any alarm of the audio process is active, those of its link included.
    has_alarms: bool
    # The full names of the open interfaces.
    cards: list[str]
    # Whether it has session time, and every interface runs and has measured its latency.
    ready: bool
    # The peers whose audio port is not heard.
    silent_sites: list[str]
    # By sending site, from capture to playback; None while nothing is heard.
    delays_s: dict[str, float | None]
    # The effective sampling rates of "capture" and "playback", in Hz.
    rates: dict[str, float]
    worst_callback_s: float
    # The last known IP address of each host name that the lanes connect to.
    addresses: dict[str, str] = field(default_factory=dict)
