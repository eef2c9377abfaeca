"""Plays a file or a simulation into the link, in place of a sound card."""

import time

from dyadlink.config import Session
from dyadlink.hardware.files.source import SeekableSource, length_s
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming.audio.graph import CapturePath
from dyadlink.streaming.audio.lanes import Lanes
from dyadlink.streaming.audio.packet import MAX_FRAMES
from dyadlink.sync.session_clock import SessionClock

# Unless the session file sets a block.
PLAYED_BLOCK_S = 0.01


class AudioFileSource:
    """Its first frame is at the session's start, and it keeps session time."""

    def __init__(
        self,
        session: Session,
        site: str,
        playback: SeekableSource,
        microphones: CapturePath,
        lanes: Lanes,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._playback = playback
        self._microphones = microphones
        self._lanes = lanes
        self._clock = clock
        self._notices = notices
        self._sfreq = round(playback.layout.sfreq)
        settings = session.sites[site].audio
        assert settings is not None
        is_set = "block" in settings.model_fields_set
        self._block = (
            settings.block if is_set else min(MAX_FRAMES, round(PLAYED_BLOCK_S * self._sfreq))
        )
        self._position: int | None = None
        self.skips_the_past = False

    def step(self) -> None:
        span = self._clock.span
        if span is None:
            time.sleep(PLAYED_BLOCK_S)
            return
        if self._position is None:
            from_s = span.joined_s
            if self.skips_the_past:
                from_s = max(from_s, self._clock.to_session(now()))
            self._position = round((from_s - span.start_s) * self._sfreq)
        first = self._position
        stop = self._position + self._block
        inputs = self._playback.read(first, stop)
        wait_s = span.start_s + stop / self._sfreq - self._clock.to_session(now())
        time.sleep(max(0.0, wait_s))
        time_s = span.start_s + first / self._sfreq
        self._position = stop
        self._lanes.send(self._microphones.capture(inputs, self._sfreq, time_s, 1 / self._sfreq))
        ends_s = span.start_s + length_s(self._playback)
        if time_s <= ends_s < span.start_s + stop / self._sfreq < span.stop_s - 1:
            self._notices.info(
                Code.AUDIO_FILE_ENDED, "The sound file has played to its end; silence follows."
            )
