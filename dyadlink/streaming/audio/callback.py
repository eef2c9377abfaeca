"""The audio callback. It never waits, and touches no file and no ZeroMQ socket."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from dyadlink.hardware.audio.sound_card import CallbackBuffers
from dyadlink.runtime.clock import now
from dyadlink.streaming.audio.events import CardEvent
from dyadlink.streaming.audio.graph import CapturePath, PlaybackPath
from dyadlink.streaming.audio.packet import Packet
from dyadlink.sync.device.sound_card import CardClock, Latency, choose_latency
from dyadlink.sync.session_clock import SessionClock

# An interface is silent for this long at first, while its latencies and its clock are measured.
WARM_UP_S = 0.5
# Events are drained 25 times a second, so this is reached only if nobody reads them.
MAX_EVENTS = 1000


class Latencies(NamedTuple):
    """From the converter to the callback, and from the callback to the converter."""

    capture: Latency
    playback: Latency


class _WarmUpReport(NamedTuple):
    """The latencies that one callback reported. `origin_s` is its time, less the frames before."""

    origin_s: float
    capture_s: float
    playback_s: float


class Callback:
    """Serves one audio stream: both directions of one interface, or one direction of two.

    It timestamps each block, passes the captured one to `capture` and then to `send`, and has
    `playback` fill the one to be played. `stated_latency_s` returns the stream's own (capture,
    playback) latencies, which are known only once it is open. `unreported_s` is the round-trip
    latency that the driver does not report.

    The driver's thread calls it. Another may drain `events`, and read the other attributes.
    """

    def __init__(
        self,
        sfreq: int,
        capture: CapturePath | None,
        playback: PlaybackPath | None,
        send: Callable[[Packet], None],
        clock: SessionClock,
        *,
        stated_latency_s: Callable[[], tuple[float, float]] = lambda: (0.0, 0.0),
        unreported_s: float = 0.0,
    ) -> None:
        self._sfreq = sfreq
        self._capture = capture
        self._playback = playback
        self._send = send
        self._clock = clock
        self._stated_latency_s = stated_latency_s
        # A loop-back cable measures only the sum of both directions, so each is given half.
        self._unreported_each_way_s = unreported_s / 2
        self._warm_up_reports: list[_WarmUpReport] = []
        self._n_warm_up_frames = 0
        self.card_clock = CardClock(sfreq)
        paths = {"capture": capture, "playback": playback}
        self.directions = [direction for direction, path in paths.items() if path]
        # None until the warm-up is over.
        self.latency: Latencies | None = None
        self.events: deque[CardEvent] = deque(maxlen=MAX_EVENTS)
        # The longest that one call has taken.
        self.worst_s = 0.0

    def __call__(self, buffers: CallbackBuffers) -> None:
        began_s = now()
        self.serve(buffers, began_s)
        self.worst_s = max(self.worst_s, now() - began_s)

    def serve(self, buffers: CallbackBuffers, now_s: float) -> None:
        """Does the work of a callback that runs at the local time `now_s`."""
        buffer = buffers.to_play if buffers.captured is None else buffers.captured
        assert buffer is not None
        local_due_s = self.card_clock.tick(now_s - buffers.late_s, len(buffer))
        latency = self.latency
        if latency is None or not self._clock.ready:
            self._warm_up(buffers, len(buffer), now_s)
            return
        due_s = self._clock.to_session(local_due_s)
        period_s = self._clock.period(self.card_clock.period_s)
        packet = None
        if self._capture and buffers.captured is not None:
            captured_s = due_s - latency.capture.seconds - self._unreported_each_way_s
            packet = self._capture.capture(buffers.captured.T, self._sfreq, captured_s, period_s)
        if self._playback and buffers.to_play is not None:
            heard_s = due_s + latency.playback.seconds + self._unreported_each_way_s
            own_audio = packet.audio if packet else None
            self._playback.play(buffers.to_play, own_audio, due_s, heard_s, period_s)
        if packet:  # last, because the thread that it wakes needs the interpreter lock too
            self._send(packet)
        if buffers.faulted:
            self._add_event(due_s, "fault", 0.0)
        if self.card_clock.jump_s:
            self._add_event(due_s, "jump", self.card_clock.jump_s)

    def _add_event(self, time_s: float, what: str, value: float) -> None:
        self.events.append(CardEvent(time_s, what, " and ".join(self.directions), value))

    def _warm_up(self, buffers: CallbackBuffers, n_frames: int, now_s: float) -> None:
        """Plays silence, and measures the latencies if they are not known yet."""
        if buffers.to_play is not None:
            buffers.to_play.fill(0)
        if self.latency is not None:
            return
        origin_s = now_s - self._n_warm_up_frames / self._sfreq
        self._warm_up_reports.append(
            _WarmUpReport(origin_s, buffers.capture_latency_s, buffers.play_latency_s)
        )
        self._n_warm_up_frames += n_frames
        if self._n_warm_up_frames >= WARM_UP_S * self._sfreq:
            self.latency = self._measure_latency(n_frames / self._sfreq)

    def _measure_latency(self, block_s: float) -> Latencies:
        # PortAudio serves a long host buffer as a burst of callbacks, each with its own latencies.
        # The interface's clock follows the earliest for its frames, so only those count.
        latest_s = min(report.origin_s for report in self._warm_up_reports) + block_s / 2
        on_time = [report for report in self._warm_up_reports if report.origin_s <= latest_s]
        stated_capture_s, stated_playback_s = self._stated_latency_s()
        # The first frame of a captured block cannot be younger than the block is long.
        capture = choose_latency([one.capture_s for one in on_time], stated_capture_s, block_s)
        playback = choose_latency([one.playback_s for one in on_time], stated_playback_s)
        return Latencies(capture, playback)
