"""Plays a file or a simulation into the lanes, in place of an audio interface."""

import time

from dyadlink.config.sites import SiteAudio
from dyadlink.hardware.files.source import SeekableSource, length_s
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming.audio.graph import CapturePath
from dyadlink.streaming.audio.lanes import Lanes
from dyadlink.streaming.audio.packet import MAX_FRAMES
from dyadlink.sync.session_clock import RunInterval, SessionClock

# The length of a block, unless the session file sets one.
DEFAULT_BLOCK_S = 0.01
# A file that ends this near the session's end has lasted long enough, and gets no notice.
NEAR_END_S = 1.0


class AudioFileSource:
    """Sends `source` in real time, with its first frame at the session's start.

    It begins where this site joined or, if it `skips_the_past`, at the present. A thread of its own
    calls `step`.
    """

    def __init__(
        self,
        settings: SiteAudio,
        source: SeekableSource,
        capture: CapturePath,
        lanes: Lanes,
        clock: SessionClock,
        notices: Notices,
        *,
        skips_the_past: bool,
    ) -> None:
        self._source = source
        self._capture = capture
        self._lanes = lanes
        self._clock = clock
        self._notices = notices
        self._skips_the_past = skips_the_past
        self._sfreq = round(source.layout.sfreq)
        if "block" in settings.model_fields_set:
            self._n_block_frames = settings.block
        else:
            self._n_block_frames = min(MAX_FRAMES, round(DEFAULT_BLOCK_S * self._sfreq))
        self._next_frame: int | None = None

    def step(self) -> None:
        """Sends the next block, at the time when an interface would have captured all of it."""
        span = self._clock.span
        if span is None:
            time.sleep(DEFAULT_BLOCK_S)
            return
        first = self._first_frame(span) if self._next_frame is None else self._next_frame
        stop = first + self._n_block_frames
        self._next_frame = stop
        inputs = self._source.read(first, stop)
        start_s = span.start_s + first / self._sfreq
        end_s = span.start_s + stop / self._sfreq
        time.sleep(max(0.0, end_s - self._clock.to_session(now())))
        self._lanes.send(self._capture.capture(inputs, self._sfreq, start_s, 1 / self._sfreq))
        file_end_s = span.start_s + length_s(self._source)
        if start_s <= file_end_s < end_s and end_s < span.stop_s - NEAR_END_S:
            self._notices.info(
                Code.AUDIO_FILE_ENDED, "The audio file has played to its end; silence follows."
            )

    def _first_frame(self, span: RunInterval) -> int:
        from_s = span.joined_s
        if self._skips_the_past:
            from_s = max(from_s, self._clock.to_session(now()))
        return round((from_s - span.start_s) * self._sfreq)
