"""Watches an open sound card from outside its callback."""

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.sound_card import SoundCard
from dyadlink.hardware.simulators.sound_card import SimulatedCard
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import drain
from dyadlink.streaming.audio.callback import Callback
from dyadlink.streaming.audio.events import CardEvent
from dyadlink.sync.session_clock import SessionClock

# Longer than the longest block, and short enough for the operator to know within a second.
CARD_SILENT_S = 0.6
# PortAudio does not find a card again that has been unplugged, but a new process does.
CARD_GONE_S = 3.0


class DeviceWatchdog:
    def __init__(
        self, card: SoundCard | SimulatedCard, callback: Callback, notices: Notices
    ) -> None:
        self._card = card
        self.callback = callback
        self._notices = notices
        self._cycles = 0
        self._moved_s = now()
        self._opened_s = now()
        self._described = False
        self.name = card.name
        self.ready = False

    def require_health(self) -> None:
        if self._card.error is not None:
            raise self._card.error
        if self._card.cycles == self._cycles and now() - self._moved_s > CARD_GONE_S:
            raise DyadlinkError(f"Sound card {self.name} has been silent for {CARD_GONE_S:g} s.")

    def inspect(self, clock: SessionClock) -> list[CardEvent]:
        card = self._card
        callback = self.callback
        now_s = now()
        if card.cycles != self._cycles:
            self._cycles = card.cycles
            self._moved_s = now_s
            self._notices.clear_alarm(
                Code.AUDIO_INTERFACE_STOPPED,
                f"Sound card {card.name} is running again.",
                subject=card.name,
            )
        stopped = now_s - self._moved_s > CARD_SILENT_S
        if stopped:
            self._notices.raise_alarm(
                Code.AUDIO_INTERFACE_STOPPED,
                f"Sound card {card.name} has stopped, and no other is used in its place.",
                "Check its cable and its driver.",
                subject=card.name,
            )
        self.ready = callback.latency is not None and not stopped
        events = drain(callback.events)
        if clock.span and callback.latency and not self._described:
            self._described = True
            from_s = max(clock.span.joined_s, clock.to_session(self._opened_s))
            events += [
                CardEvent(from_s, f"{direction} latency", latency.method, latency.seconds)
                for direction, latency in zip(
                    ("capture", "playback"), callback.latency, strict=True
                )
                if direction in callback.directions
            ]
        return events
