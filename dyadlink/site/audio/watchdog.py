"""Watches an open audio interface from outside its callback."""

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.sound_card import SoundCard
from dyadlink.hardware.simulators.sound_card import SimulatedCard
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import drain
from dyadlink.streaming.audio.callback import Callback, Latencies
from dyadlink.streaming.audio.events import CardEvent
from dyadlink.sync.session_clock import SessionClock

# Longer than the longest block, and short enough for the operator to know within a second.
CARD_SILENT_S = 0.6
# PortAudio does not find an interface again that has been unplugged, but a new process does.
CARD_GONE_S = 3.0


class DeviceWatchdog:
    """Detects that an interface's callbacks have stopped. The audio process's main thread uses it.

    `ready` is whether the interface runs and has measured its latencies, as of the last `inspect`.
    """

    def __init__(
        self, card: SoundCard | SimulatedCard, callback: Callback, notices: Notices
    ) -> None:
        self._card = card
        self._notices = notices
        self._opened_s = now()
        # The count of callbacks, and the local time at which it was last seen to rise.
        self._n_cycles = 0
        self._progress_s = now()
        self._has_reported_latency = False
        self.callback = callback
        self.name = card.name
        self.ready = False

    def check_health(self) -> None:
        """Raises if the callback has failed, or the interface is gone."""
        if self._card.error is not None:
            raise self._card.error
        if self._card.cycles == self._n_cycles and now() - self._progress_s > CARD_GONE_S:
            raise DyadlinkError(
                f"Audio interface {self.name} has been silent for {CARD_GONE_S:g} s."
            )

    def inspect(self, clock: SessionClock) -> list[CardEvent]:
        """Renews `ready` and the alarm. Returns the callback's events and, once, its latencies."""
        is_running = self._check_running()
        latency = self.callback.latency
        self.ready = is_running and latency is not None
        events = drain(self.callback.events)
        if clock.span and latency and not self._has_reported_latency:
            self._has_reported_latency = True
            from_s = max(clock.span.joined_s, clock.to_session(self._opened_s))
            events += self._latency_events(latency, from_s)
        return events

    def _check_running(self) -> bool:
        now_s = now()
        if self._card.cycles != self._n_cycles:
            self._n_cycles = self._card.cycles
            self._progress_s = now_s
            self._notices.clear_alarm(
                Code.AUDIO_INTERFACE_STOPPED,
                f"Audio interface {self.name} is running again.",
                subject=self.name,
            )
        if now_s - self._progress_s <= CARD_SILENT_S:
            return True
        self._notices.raise_alarm(
            Code.AUDIO_INTERFACE_STOPPED,
            f"Audio interface {self.name} has stopped, and no other is used in its place.",
            "Check its cable and its driver.",
            subject=self.name,
        )
        return False

    def _latency_events(self, latencies: Latencies, time_s: float) -> list[CardEvent]:
        by_direction = {"capture": latencies.capture, "playback": latencies.playback}
        return [
            CardEvent(time_s, f"{direction} latency", latency.method, latency.seconds)
            for direction, latency in by_direction.items()
            if direction in self.callback.directions
        ]
