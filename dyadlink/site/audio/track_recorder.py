"""Passes the audio process's chunks to the recorder, to LSL and to the level meters."""

from typing import NamedTuple

import numpy as np

from dyadlink.acquisition.outlets import SignalOutlet
from dyadlink.recording.events import AudioEvent
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.signals import FULL_SCALE, Block, Channel, Floats, Layout, Signal
from dyadlink.site.audio.levels import Levels
from dyadlink.streaming.audio.events import AudioChunk
from dyadlink.streaming.audio.tracks import track_name
from dyadlink.sync.session_clock import SessionClock


class TrackBlock(NamedTuple):
    """Audio of one track with the nominal rate `sfreq`, as (1, frames) in session time."""

    track: Signal
    sfreq: float
    block: Block


class TrackRecorder:
    """Publishes and meters all audio, and records what lies within the session."""

    def __init__(self, site: str, recorder: Recorder, clock: SessionClock, levels: Levels) -> None:
        self._site = site
        self._recorder = recorder
        self._clock = clock
        self._levels = levels
        self._outlets: dict[Signal, SignalOutlet] = {}
        # In session time: where each recorded track ends, and where it did when its process died.
        self._ends_s: dict[Signal, float] = {}
        self._gap_starts_s: dict[Signal, float] = {}

    def add(self, chunk: AudioChunk) -> list[TrackBlock]:
        """Returns each track's part that lies within the session, for the time grid."""
        block = chunk.block
        span = self._clock.span
        first, stop = block.within(span.joined_s, span.stop_s) if span else (0, 0)
        # The recording and LSL are in local time.
        first_s, last_s = self._clock.to_local(block.times_s[[0, -1]])
        local = Block(block.data, np.linspace(first_s, last_s, len(block)))
        blocks = []
        for row, track in enumerate(chunk.tracks):
            # One voice out of a participant's mix is only for the engine.
            is_recorded = not (track.participant and track.voice)
            name = track_name(track)
            if is_recorded:
                self._outlet(track, chunk.sfreq).push(local.channel(row))
                self._levels.add(name, chunk.data[row], now())
            if stop <= first:
                continue
            if is_recorded:
                self._record_gap(track, block.times_s[first:stop], chunk.period_s)
                self._recorder.add_audio(name, chunk.sfreq, local.channel(row)[first:stop])
            blocks.append(TrackBlock(track, chunk.sfreq, block.channel(row)[first:stop]))
        return blocks

    def begin_gap(self) -> None:
        """Notes that the audio process has died. Each track's gap is recorded when it resumes."""
        self._gap_starts_s = dict(self._ends_s)

    def _record_gap(self, track: Signal, times_s: Floats, period_s: float) -> None:
        gap_start_s = self._gap_starts_s.pop(track, None)
        if gap_start_s is not None:
            event = AudioEvent("hole", track_name(track), float(times_s[0] - gap_start_s))
            self._recorder.add_event(event, self._clock.to_local(gap_start_s))
        self._ends_s[track] = float(times_s[-1]) + period_s

    def _outlet(self, track: Signal, sfreq: float) -> SignalOutlet:
        if track not in self._outlets:
            name = track_name(track)
            layout = Layout(sfreq, (Channel(name, "audio", FULL_SCALE),))
            self._outlets[track] = SignalOutlet(f"{self._site} {name}", "Audio", layout)
        return self._outlets[track]
