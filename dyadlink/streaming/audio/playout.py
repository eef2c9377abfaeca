"""The playout buffer: plays another sound card's sound at a steady delay after its capture.

Each packet says when it was captured, and each callback when it will be heard, both in session
time. Holding the difference steady follows the drift between the cards with no more ado.
"""

from collections import deque
from typing import Literal, NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.streaming.audio.block_phase import BlockPhaseTracker
from dyadlink.streaming.audio.concealment import Concealer
from dyadlink.streaming.audio.jitter import JitterEstimator
from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.audio.ring_buffer import ResamplingRingBuffer
from dyadlink.sync.device.sound_card import MIN_JUMP_S, jump_detection_delay_s

# For the wake-up of the thread that stamps arrivals.
MARGIN_S = 0.0001
# Small errors are played away over this long, at a speed that changes pitch by under 2 cents.
STEER_S = 0.25
MAX_STEER = 0.001
# Larger ones are cut or filled at once, if they last: a clock that steps at both ends cancels.
MAX_BEHIND_S = 0.003
MAX_AHEAD_S = 0.002
PATIENCE_S = 0.35
# A step this small is 60 dB under a 4 kHz tone.
SNAP_FRAMES = 0.002
CROSSFADE_S = 0.002
# After a silence of this length, the sound comes back gently.
OUTAGE_S = 0.5
FADE_IN_S = 0.1
FIX_EVERY_S = 0.1
# A callback that stays away for longer has stopped.
MAX_HELD_UP_S = 0.05
# Far enough before a callback that no wobble of the clocks puts it after.
WELL_IN_TIME_S = 0.0006


class Glitch(NamedTuple):
    """From `time_s`, sound was made up in place of what was late, added, or left out."""

    time_s: float
    what: Literal["concealed", "inserted", "dropped"]
    seconds: float


class PlayoutPoint(NamedTuple):
    """The sender's `frame` was heard at `time_s`, `delay_s` after it was captured."""

    time_s: float
    frame: float
    delay_s: float


class PlayoutBuffer:
    """For one run of one sender. One thread calls `add`, and another `render`."""

    def __init__(self, first: Packet, sfreq: float, fixed_delay_s: float | None) -> None:
        self.run = first.run
        self.sfreq = first.sfreq
        self._n_channels = len(first.sound)
        self._fixed_delay_s = fixed_delay_s
        self._ring = ResamplingRingBuffer(self._n_channels, first.sfreq, sfreq)
        self._meter = JitterEstimator()
        can_keep_step = first.sfreq == sfreq and not fixed_delay_s
        self._lockstep = BlockPhaseTracker(self._ring.reach) if can_keep_step else None
        self._concealer = Concealer(self._n_channels, sfreq)
        self._newest = first
        self._first_frame = first.first
        self._position: float | None = None
        self._off_since_s: float | None = None
        self._hole: _Underrun | None = None
        self._fade = 0.0
        self._spliced = False
        self._fix_s = -np.inf
        self._next_due_s = np.inf
        self.log: deque[Glitch | PlayoutPoint] = deque(maxlen=10_000)
        self.delay_s: float | None = None

    def add(self, packet: Packet, now_s: float) -> None:
        self._ring.write(packet.first, packet.sound)
        last = self._newest
        if packet.first > last.first:
            self._newest = packet
            step_s = packet.time_s - last.time_s - (packet.first - last.first) * last.period_s
            if step_s > MIN_JUMP_S / 2:  # the sender's card lost time; the network is not to blame
                self._meter.excuse(
                    step_s, jump_detection_delay_s(packet.sound.shape[1] * packet.period_s)
                )
        # While our own callback is held up, nothing can be too late for it: more delay would not
        # have helped, so the packet counts as well in time.
        held_up_s = min(now_s - self._next_due_s + MARGIN_S, MAX_HELD_UP_S)
        arrival_s = now_s - held_up_s - WELL_IN_TIME_S if held_up_s > 0 else now_s
        self._meter.add(arrival_s - packet.time_s, now_s)

    def render(self, due_s: float, heard_s: float, frames: int, period_s: float) -> Floats:
        """(channels, frames) for a callback due at `due_s`, to be heard from `heard_s` on."""
        newest = self._newest
        wait_s = self._meter.wait_s
        self._next_due_s = due_s + frames * period_s
        if wait_s is None:
            return np.zeros((self._n_channels, frames), dtype=np.float32)
        spared_s = 0.0
        could_spare_s = 0.0
        if self._lockstep:
            beat = self._lockstep.beat(newest, due_s - MARGIN_S, frames, period_s)
            self._meter.beat = beat
            spared_s = beat.spare_s(wait_s)
            could_spare_s = beat.spare_now_s(wait_s)
        # A frame must be here a whole block, and the resampler's reach, before it is handed over.
        ahead_s = frames * period_s + self._ring.reach * newest.period_s - spared_s
        target_s = self._fixed_delay_s or heard_s - due_s + ahead_s + wait_s + MARGIN_S
        wanted = newest.first + (heard_s - target_s - newest.time_s) / newest.period_s
        step = period_s / newest.period_s
        if spared_s:
            wanted = round(wanted)
            step = 1.0
        if self._position is None and wanted < self._first_frame:
            return np.zeros((self._n_channels, frames), dtype=np.float32)
        # Between sparing all and sparing nothing, any place will do until steering has moved it.
        self._judge(wanted, -spared_s, could_spare_s - spared_s, heard_s, newest)
        position = self._place(wanted, frames, step, heard_s, newest)

        if spared_s and abs(wanted - position) < SNAP_FRAMES:
            position = wanted
        behind_s = (wanted - position) * newest.period_s
        if self._off_since_s is None:
            step *= 1 + max(-MAX_STEER, min(MAX_STEER, behind_s / STEER_S))
        sound = self._ring.read(position, step, frames)
        self._position = position + step * frames
        if sound is None:
            return self._conceal(heard_s, frames, period_s, newest)
        self.delay_s = target_s + behind_s
        if self._hole or self._spliced or heard_s - self._fix_s >= FIX_EVERY_S:
            self.log.append(PlayoutPoint(heard_s, position, self.delay_s))
            self._fix_s = heard_s
        if self._hole or self._spliced or self._fade < 1:
            sound = self._ease_in(sound, period_s)
        self._concealer.remember(sound)
        return sound

    def close_hole(self) -> None:
        """Logs the stretch that is being concealed, if any."""
        hole = self._hole
        self._hole = None
        if hole:
            self.log.append(Glitch(hole.time_s, "concealed", hole.seconds))

    def _judge(
        self, wanted: float, early_s: float, late_s: float, heard_s: float, newest: Packet
    ) -> None:
        """Notes since when we have been too far from `wanted`, give or take, to steer there."""
        position = wanted if self._position is None else self._position
        if early_s - MAX_BEHIND_S <= (position - wanted) * newest.period_s <= late_s + MAX_AHEAD_S:
            self._off_since_s = None
        elif self._off_since_s is None:
            self._off_since_s = heard_s

    def _place(
        self, wanted: float, frames: int, step: float, heard_s: float, newest: Packet
    ) -> float:
        """Where to read from: where we were, unless it is time to jump."""
        position = self._position
        if position is None:
            return wanted
        behind_s = (wanted - position) * newest.period_s
        # In a hole a jump costs nothing more.
        due = self._off_since_s is not None and (
            self._hole is not None or heard_s - self._off_since_s >= PATIENCE_S
        )
        is_fixed = self._fixed_delay_s is not None
        span = frames * step
        if due and (is_fixed or self._ring.holds(wanted, wanted + span - step)):
            goal = wanted
        elif is_fixed or self._hole is None:
            return position
        elif self._ring.holds(position, position + span - step):
            if behind_s <= MAX_BEHIND_S or self._spliced:
                return position
            # We are already waiting for sound that comes later than before, and not long enough.
            goal = position - span
        elif self._hole.arrivals >= 2:
            # Sound is flowing again, but later than before. Waiting for it beats losing it all.
            goal = min(position, newest.first - span - self._ring.reach)
            self._hole.arrivals = 0
        else:
            return position
        seconds = (goal - position) * newest.period_s
        if seconds:
            self.log.append(Glitch(heard_s, "dropped" if seconds > 0 else "inserted", abs(seconds)))
        self._off_since_s = None
        self._spliced = True
        return goal

    def _conceal(self, heard_s: float, frames: int, period_s: float, newest: Packet) -> Floats:
        hole = self._hole = self._hole or _Underrun(heard_s, newest.first)
        hole.seconds += frames * period_s
        if newest.first != hole.newest:
            hole.newest, hole.arrivals = newest.first, hole.arrivals + 1
        if hole.seconds > OUTAGE_S:
            self._fade = 0.0
            self.delay_s = None
        return self._concealer.fill(frames)

    def _ease_in(self, sound: Floats, period_s: float) -> Floats:
        frames = sound.shape[1]
        elapsed_s = np.arange(1, frames + 1, dtype=np.float32) * period_s
        if self._fade < 1:
            sound = sound * np.minimum(1, self._fade + elapsed_s / FADE_IN_S)
            self._fade += frames * period_s / FADE_IN_S
        if self._hole or self._spliced:
            share = np.minimum(1, elapsed_s / min(CROSSFADE_S, frames * period_s))
            sound = sound * share + self._concealer.extend(frames) * (1 - share)
            self._spliced = False
            self.close_hole()
        return sound


class _Underrun:
    """A stretch that is being concealed, and how often new sound has come too late to end it."""

    def __init__(self, time_s: float, newest: int) -> None:
        self.time_s = time_s
        self.newest = newest
        self.seconds = 0.0
        self.arrivals = 0
