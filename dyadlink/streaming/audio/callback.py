"""What happens in a sound card's callback. It never waits, and touches no file or socket."""

from collections import deque
from collections.abc import Callable

from dyadlink.hardware.audio.sound_card import CallbackBuffers
from dyadlink.runtime.clock import now
from dyadlink.streaming.audio.events import CardEvent
from dyadlink.streaming.audio.graph import CapturePath, PlaybackPath
from dyadlink.streaming.audio.packet import Packet
from dyadlink.sync.device.sound_card import CardClock, Latency, choose_latency
from dyadlink.sync.session_clock import SessionClock

# A card is silent for this long at first, while its latencies and its clock are measured.
WARM_UP_S = 0.5


class Callback:
    """Serves one stream: both directions of one card, or one direction of two."""

    def __init__(
        self,
        sfreq: int,
        microphones: CapturePath | None,
        earphones: PlaybackPath | None,
        send: Callable[[Packet], None],
        clock: SessionClock,
    ) -> None:
        self._sfreq = sfreq
        self._microphones = microphones
        self._earphones = earphones
        self._send = send
        self._clock = clock
        self.card_clock = CardClock(sfreq)
        self.directions = ["capture"] * bool(microphones) + ["playback"] * bool(earphones)
        self.stated_latency_s = (0.0, 0.0)
        # A cable measures only the sum of both directions, so each is given half.
        self.unreported_s = 0.0
        self.latency: tuple[Latency, Latency] | None = None
        self.events: deque[CardEvent] = deque(maxlen=1000)
        self.worst_s = 0.0
        self._reported: list[tuple[float, float, float]] = []
        self._warm_frames = 0

    def __call__(self, cycle: CallbackBuffers) -> None:
        began_s = now()
        self.serve(cycle, began_s)
        self.worst_s = max(self.worst_s, now() - began_s)

    def serve(self, cycle: CallbackBuffers, now_s: float) -> None:
        buffer = cycle.to_play if cycle.captured is None else cycle.captured
        assert buffer is not None
        due_s = self.card_clock.tick(now_s - cycle.late_s, len(buffer))
        if self.latency is None or not self._clock.ready:
            self._warm_up(cycle, len(buffer), now_s)
            return
        due_s = self._clock.to_session(due_s)
        period_s = self._clock.period(self.card_clock.period_s)
        packet = None
        if self._microphones and cycle.captured is not None:
            captured_s = due_s - self.latency[0].seconds - self.unreported_s / 2
            packet = self._microphones.capture(cycle.captured.T, self._sfreq, captured_s, period_s)
        if self._earphones and cycle.to_play is not None:
            heard_s = due_s + self.latency[1].seconds + self.unreported_s / 2
            self._earphones.play(cycle.to_play, packet and packet.sound, due_s, heard_s, period_s)
        if packet:  # last, because the thread that it wakes needs the interpreter lock too
            self._send(packet)
        if cycle.faulted:
            self.events.append(CardEvent(due_s, "fault", " and ".join(self.directions), 0.0))
        if jump_s := self.card_clock.jump_s:
            self.events.append(CardEvent(due_s, "jump", " and ".join(self.directions), jump_s))

    def _warm_up(self, cycle: CallbackBuffers, frames: int, now_s: float) -> None:
        if cycle.to_play is not None:
            cycle.to_play.fill(0)
        if self.latency is not None:
            return
        late_s = now_s - self._warm_frames / self._sfreq
        self._reported.append((late_s, cycle.capture_latency_s, cycle.play_latency_s))
        self._warm_frames += frames
        if self._warm_frames >= WARM_UP_S * self._sfreq:
            # PortAudio serves a long host buffer as a burst of callbacks, each with its own
            # latencies. The card's clock follows the earliest for its frames, so only those count.
            latest_s = min(self._reported)[0] + frames / self._sfreq / 2
            on_time = [report for report in self._reported if report[0] <= latest_s]
            _, capture_s, play_s = map(list, zip(*on_time, strict=True))
            self.latency = (
                # The first frame of a block cannot be younger than the block is long.
                choose_latency(capture_s, self.stated_latency_s[0], frames / self._sfreq),
                choose_latency(play_s, self.stated_latency_s[1]),
            )
