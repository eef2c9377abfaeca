"""The playout buffer: an adaptive jitter buffer that plays audio at a steady delay after capture.

Each packet says when it was captured, and each callback when it will be heard, both in session
time. Holding the difference steady also compensates the drift between the two audio interfaces.

For each callback, `render` works out the sender's frame that should be played (the target), and
compares it with the read position:

- A small error is slewed away, by resampling a little faster or slower.
- A large error that lasts is removed by a jump, which drops or inserts audio under a crossfade.
- If the frames have not arrived, that is an underrun, and it is concealed.
"""

from collections import deque
from typing import Literal, NamedTuple

import numpy as np

from dyadlink.audio_gaps import CAPTURE_GAP
from dyadlink.signals import Floats
from dyadlink.streaming.audio.block_phase import BlockPhase, BlockPhaseTracker
from dyadlink.streaming.audio.concealment import Concealer
from dyadlink.streaming.audio.jitter import JitterEstimator
from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.audio.ring_buffer import ResamplingRingBuffer
from dyadlink.sync.device.sound_card import jump_detection_delay_s

# For the wake-up of the thread that timestamps arrivals.
MARGIN_S = 0.0001
# Small errors are slewed away over this long, at a speed that changes pitch by under 2 cents.
SLEW_S = 0.25
MAX_SLEW = 0.001
# Larger ones make the position jump, if they last: a clock that steps at both ends cancels.
MAX_BEHIND_S = 0.003
MAX_AHEAD_S = 0.002
JUMP_AFTER_S = 0.35
# A position this near a whole frame is moved onto it. The step is 60 dB under a 4 kHz tone.
SNAP_FRAMES = 0.002
CROSSFADE_S = 0.002
# After an underrun of this length, the audio fades in again.
OUTAGE_S = 0.5
FADE_IN_S = 0.1
# If this many callbacks of an underrun have each seen a new packet, audio is flowing again.
FLOWING_ARRIVALS = 2
POINT_EVERY_S = 0.1
# The log is drained 25 times a second, so this is reached only if nobody reads it.
MAX_LOG_ENTRIES = 10_000
# A callback that stays away for longer has stopped.
MAX_HELD_UP_S = 0.05
# Far enough before a callback that no jitter of the clocks puts it after.
WELL_IN_TIME_S = 0.0006
# A step in the sender's timestamps beyond this is a jump of its interface's clock.
MIN_SENDER_JUMP_S = CAPTURE_GAP.max_step_s / 2


class Glitch(NamedTuple):
    """From `time_s` on, `seconds` of audio were concealed, inserted or dropped."""

    time_s: float
    what: Literal["concealed", "inserted", "dropped"]
    seconds: float


class PlayoutPoint(NamedTuple):
    """The sender's `frame` was heard at `time_s`, `delay_s` after it was captured."""

    time_s: float
    frame: float
    delay_s: float


class _Underrun:
    """An underrun that is being concealed, from `time_s` on and for `seconds` so far.

    `n_arrivals` counts the callbacks that found a new packet, which came too late to end it.
    """

    def __init__(self, time_s: float, newest_frame: int) -> None:
        self.time_s = time_s
        self.newest_frame = newest_frame
        self.seconds = 0.0
        self.n_arrivals = 0


class PlayoutBuffer:
    """An adaptive jitter buffer for the audio of one process of one sender.

    `sfreq` is our own interface's nominal rate. With `fixed_delay_s`, the delay from capture to
    playback is that, and does not adapt. The lanes' thread calls `add`, and the audio callback
    calls `render`. The audio process's main thread drains `log`, and reads `delay_s`, which is the
    present delay, or None while nothing is heard.
    """

    def __init__(self, first: Packet, sfreq: float, fixed_delay_s: float | None) -> None:
        self.instance_id = first.instance_id
        self.sfreq = first.sfreq
        self._n_channels = len(first.audio)
        self._first_frame = first.first_frame
        self._fixed_delay_s = fixed_delay_s

        # Written by `add`.
        self._ring = ResamplingRingBuffer(self._n_channels, first.sfreq, sfreq)
        self._jitter = JitterEstimator()
        self._newest = first

        # Written by `render`.
        can_be_locked = first.sfreq == sfreq and not fixed_delay_s
        self._phase_tracker = BlockPhaseTracker(self._ring.half_width) if can_be_locked else None
        self._block_phase = BlockPhase()
        self._concealer = Concealer(self._n_channels, sfreq)
        # The sender's frame that is read next. It is fractional, and None until playing begins.
        self._position: float | None = None
        # Since when the position has been too far from its target to slew.
        self._off_target_since_s: float | None = None
        self._underrun: _Underrun | None = None
        # Whether the next audio follows a jump, and so needs a crossfade.
        self._has_jumped = False
        # The gain of the fade-in, which is over at 1.
        self._fade_gain = 0.0
        self._point_s = -np.inf
        self._next_due_s = np.inf
        self.log: deque[Glitch | PlayoutPoint] = deque(maxlen=MAX_LOG_ENTRIES)
        self.delay_s: float | None = None

    def add(self, packet: Packet, now_s: float) -> None:
        """Stores a packet that has arrived at `now_s`. Packets may come in any order."""
        self._ring.write(packet.first_frame, packet.audio)
        last = self._newest
        if packet.first_frame > last.first_frame:
            self._newest = packet
            expected_s = (packet.first_frame - last.first_frame) * last.period_s
            step_s = packet.time_s - last.time_s - expected_s
            if step_s > MIN_SENDER_JUMP_S:  # its interface lost time; the network is not to blame
                block_s = packet.audio.shape[1] * packet.period_s
                self._jitter.discount(step_s, jump_detection_delay_s(block_s), self._block_phase)
        # While our own callback is held up, nothing can be too late for it: more delay would not
        # have helped, so the packet counts as well in time.
        held_up_s = min(now_s - self._next_due_s + MARGIN_S, MAX_HELD_UP_S)
        arrival_s = now_s - held_up_s - WELL_IN_TIME_S if held_up_s > 0 else now_s
        self._jitter.add(arrival_s - packet.time_s, now_s, self._block_phase)

    def render(self, due_s: float, heard_s: float, n_frames: int, period_s: float) -> Floats:
        """Returns (channels, frames) for a callback that is due at `due_s`.

        The first frame will be heard at `heard_s`. `period_s` is the time between our own frames.
        """
        newest = self._newest
        network_s = self._jitter.target_delay_s
        self._next_due_s = due_s + n_frames * period_s
        if network_s is None:
            return np.zeros((self._n_channels, n_frames), dtype=np.float32)

        # The target: the delay, the sender's frame to play first, and its frames per frame of ours.
        saving_s = 0.0
        possible_saving_s = 0.0
        if self._phase_tracker:
            phase = self._phase_tracker.update(newest, due_s - MARGIN_S, n_frames, period_s)
            self._block_phase = phase
            saving_s, possible_saving_s = phase.savings_s(network_s)
        # A frame must be here a whole block, and the resampler's half width, before it is read.
        buffer_s = n_frames * period_s + self._ring.half_width * newest.period_s - saving_s
        target_delay_s = self._fixed_delay_s or heard_s - due_s + buffer_s + network_s + MARGIN_S
        target = newest.first_frame + (heard_s - target_delay_s - newest.time_s) / newest.period_s
        step = period_s / newest.period_s
        if saving_s:  # clock-locked interfaces play whole frames, with no resampling
            target = round(target)
            step = 1.0
        if self._position is None and target < self._first_frame:
            return np.zeros((self._n_channels, n_frames), dtype=np.float32)

        # The position. Between saving all and saving nothing, any will do until it has been slewed.
        self._check_position(target, -saving_s, possible_saving_s - saving_s, heard_s, newest)
        position = self._place(target, n_frames, step, heard_s, newest)
        if saving_s and abs(target - position) < SNAP_FRAMES:
            position = target
        behind_s = (target - position) * newest.period_s
        if self._off_target_since_s is None:
            slew = max(-MAX_SLEW, min(MAX_SLEW, behind_s / SLEW_S))
            step *= 1 + slew

        # The audio.
        audio = self._ring.read(position, step, n_frames)
        self._position = position + step * n_frames
        if audio is None:
            return self._conceal(heard_s, n_frames, period_s, newest)
        self.delay_s = target_delay_s + behind_s
        is_after_glitch = self._underrun is not None or self._has_jumped
        if is_after_glitch or heard_s - self._point_s >= POINT_EVERY_S:
            self.log.append(PlayoutPoint(heard_s, position, self.delay_s))
            self._point_s = heard_s
        if is_after_glitch or self._fade_gain < 1:
            audio = self._fade_in(audio, period_s)
        self._concealer.remember(audio)
        return audio

    def end_underrun(self) -> None:
        """Logs the underrun that is being concealed, if any."""
        underrun = self._underrun
        self._underrun = None
        if underrun:
            self.log.append(Glitch(underrun.time_s, "concealed", underrun.seconds))

    def _check_position(
        self, target: float, earliest_s: float, latest_s: float, heard_s: float, newest: Packet
    ) -> None:
        """Notes since when the position has been too far from `target` to slew there.

        From `earliest_s` to `latest_s` ahead of the target counts as on it.
        """
        position = target if self._position is None else self._position
        ahead_s = (position - target) * newest.period_s
        if earliest_s - MAX_BEHIND_S <= ahead_s <= latest_s + MAX_AHEAD_S:
            self._off_target_since_s = None
        elif self._off_target_since_s is None:
            self._off_target_since_s = heard_s

    def _place(
        self, target: float, n_frames: int, step: float, heard_s: float, newest: Packet
    ) -> float:
        """Returns the frame to read from: where the last block ended, unless it is time to jump."""
        position = self._position
        if position is None:
            return target
        underrun = self._underrun
        off_since_s = self._off_target_since_s
        # In an underrun a jump costs nothing more, so it does not wait.
        is_jump_due = off_since_s is not None and (
            underrun is not None or heard_s - off_since_s >= JUMP_AFTER_S
        )
        is_fixed = self._fixed_delay_s is not None
        span = n_frames * step
        if is_jump_due and (is_fixed or self._ring.holds(target, target + span - step)):
            destination = target
        elif is_fixed or underrun is None:
            return position
        elif self._ring.holds(position, position + span - step):
            behind_s = (target - position) * newest.period_s
            if behind_s <= MAX_BEHIND_S or self._has_jumped:
                return position
            # We are already waiting for audio that comes later than before, and not long enough.
            destination = position - span
        elif underrun.n_arrivals >= FLOWING_ARRIVALS:
            # Audio is flowing again, but later than before. Waiting for it beats losing it all.
            destination = min(position, newest.first_frame - span - self._ring.half_width)
            underrun.n_arrivals = 0
        else:
            return position
        jump_s = (destination - position) * newest.period_s
        if jump_s:
            self.log.append(Glitch(heard_s, "dropped" if jump_s > 0 else "inserted", abs(jump_s)))
        self._off_target_since_s = None
        self._has_jumped = True
        return destination

    def _conceal(self, heard_s: float, n_frames: int, period_s: float, newest: Packet) -> Floats:
        """Returns (channels, frames) in place of audio that has not arrived."""
        underrun = self._underrun or _Underrun(heard_s, newest.first_frame)
        self._underrun = underrun
        underrun.seconds += n_frames * period_s
        if newest.first_frame != underrun.newest_frame:
            underrun.newest_frame = newest.first_frame
            underrun.n_arrivals += 1
        if underrun.seconds > OUTAGE_S:
            self._fade_gain = 0.0
            self.delay_s = None
        return self._concealer.fill(n_frames)

    def _fade_in(self, audio: Floats, period_s: float) -> Floats:
        """Fades in after an outage, and crossfades from the concealment after any glitch."""
        n_frames = audio.shape[1]
        elapsed_s = np.arange(1, n_frames + 1, dtype=np.float32) * period_s
        if self._fade_gain < 1:
            audio = audio * np.minimum(1, self._fade_gain + elapsed_s / FADE_IN_S)
            self._fade_gain += n_frames * period_s / FADE_IN_S
        if self._underrun or self._has_jumped:
            crossfade_s = min(CROSSFADE_S, n_frames * period_s)
            weight = np.minimum(1, elapsed_s / crossfade_s)
            audio = audio * weight + self._concealer.extend(n_frames) * (1 - weight)
            self._has_jumped = False
            self.end_underrun()
        return audio
