"""The audio process as a service of the daemon."""

from contextlib import ExitStack

from dyadlink.runtime.threads import drain
from dyadlink.site.audio.client import AudioClient, TrackBlock
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import Service, SessionStart, SiteContext
from dyadlink.streaming.hooks import AudioInsert

# How long after the stop the last audio takes to arrive from the peers and be played.
LAST_AUDIO_S = 0.3


class AudioService(Service):
    """Collects what the audio process has captured and played, and ends it after the stop.

    `new_blocks` is the audio of this iteration of the loop, for the services later in the list.
    It has been recorded and published on LSL.
    """

    def __init__(
        self, context: SiteContext, markers: MarkerBus, insert: AudioInsert | None
    ) -> None:
        self._clock = context.clock
        self._markers = markers
        self._is_finished = False
        self.client = AudioClient(
            context.session,
            context.site,
            context.options.keys,
            context.recorder,
            context.clock,
            context.notices,
            insert,
        )
        self.new_blocks: list[TrackBlock] = []

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self.client)

    @property
    def ready(self) -> bool:
        return self.client.ready

    def begin(self, start: SessionStart) -> None:
        self.client.collect()  # which tells the audio process of the start at once

    def step(self, now_s: float) -> None:
        if self._is_finished:
            self.new_blocks = []
            return
        self.new_blocks = self.client.collect()
        span = self._clock.span
        if span and self._clock.to_session(now_s) - span.stop_s >= LAST_AUDIO_S:
            self.new_blocks += self.client.finish()
            self._is_finished = True
        for onset in drain(self.client.markers):
            self._markers.publish(onset)

    @property
    def drained(self) -> bool:
        return self._is_finished
