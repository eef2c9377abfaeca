"""Simulated audio interfaces and networks around the real callback, and a meter outside it.

Times here are true times, which the code under test never sees: it gets late callbacks only.
"""

import bisect
import heapq
import itertools
import math
import random
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import fft, signal

from dyadlink.config import parse_session
from dyadlink.hardware.audio.sound_card import CallbackBuffers
from dyadlink.streaming.audio import packet
from dyadlink.streaming.audio.callback import Callback
from dyadlink.streaming.audio.graph import CapturePath, PlaybackPath
from dyadlink.streaming.audio.lanes import TURNS
from dyadlink.streaming.audio.playout import Glitch, PlayoutPoint
from dyadlink.sync.session_clock import ClockCorrection, SessionClock

TWO_SITES = """
[session]
name = "test"
[sites.a]
audio = { device = "card" }
[sites.b]
audio = { device = "card" }
[participants.p1]
site = "a"
[participants.p2]
site = "b"
"""
# The noise repeats after this long, which is more than any delay.
LOOP_S = 4
FRAME_S = 0.02
# A 20 ms frame that correlates this well with what was sent is intact. One lost block gives 0.93.
INTACT = 0.98
# By then the cards have warmed up and the sound has faded in.
SETTLED_S = 2.0
# Cards this far apart keep a constant delay.
APART_PPM = -150


def session_with(text=""):
    return parse_session(TWO_SITES + text, Path("session.toml"))


def noise(sfreq):
    """One loop of the same speech-band noise, at any rate."""
    rng = np.random.default_rng(0)
    spectrum = np.zeros(LOOP_S * sfreq // 2 + 1, complex)
    spectrum[200 * LOOP_S : 3000 * LOOP_S] = np.exp(2j * np.pi * rng.random(2800 * LOOP_S))
    sound = fft.irfft(spectrum)
    return (0.1 * sound / sound.std()).astype(np.float32)


@dataclass
class Card:
    """A callback is due when a block has been captured; what it fills is heard a block later.

    `xruns` are (time, seconds): from then on everything is that much later, with no frame skipped.
    """

    sfreq: int = 48_000
    block: int = 128
    ppm: float = 0.0
    start_s: float = 0.0
    xruns: tuple[tuple[float, float], ...] = ()
    most_late_s: float = 0.0002

    @property
    def period_s(self):
        return 1 / (self.sfreq * (1 + self.ppm / 1e6))

    @property
    def block_s(self):
        return self.block * self.period_s

    def time_of(self, frame):
        time_s = self.start_s + frame * self.period_s
        return time_s + sum(seconds for at_s, seconds in self.xruns if time_s >= at_s)

    def callbacks(self, seed):
        """For ever: the block's first frame, and when its callback runs."""
        late = random.Random(seed).random
        frame = 0
        while True:
            yield frame, self.time_of(frame + self.block) + self.most_late_s * late()
            frame += self.block

    def cycle(self, captured=None, to_play=None):
        return CallbackBuffers(captured, to_play, self.block_s, self.block_s, False)


class Network:
    """Keeps packets in order, as TCP does. `extra_s(time)` is added to the delay."""

    def __init__(self, delay_s=0.015, jitter_s=0.002, extra_s=lambda _: 0.0, seed=1):
        self._delay_s = delay_s
        self._jitter_s = jitter_s
        self._extra_s = extra_s
        self._random = random.Random(seed)
        self._last_s = -math.inf

    def __call__(self, sent_s, _n_bytes):
        one_way_s = self._delay_s + self._random.uniform(-1, 1) * self._jitter_s
        self._last_s = max(self._last_s, sent_s + one_way_s + self._extra_s(sent_s))
        return self._last_s


def stalls(times_s, seconds):
    """As `extra_s`: what is sent during a stall waits for its end."""

    def extra_s(sent_s):
        at = bisect.bisect(times_s, sent_s)
        return max(0.0, times_s[at - 1] + seconds - sent_s) if at else 0.0

    return extra_s


def lossy_lanes(n_lanes, loss, turns=TURNS):
    """The first copy over several connections, on each of which a loss costs a round trip."""
    lose = random.Random(0).random
    connections = [
        Network(extra_s=lambda _: 0.03 * (lose() < loss), seed=n) for n in range(n_lanes * turns)
    ]
    turn = itertools.cycle(range(turns))
    return lambda sent_s, size: min(one(sent_s, size) for one in connections[next(turn) :: turns])


class Bottleneck:
    """An endless queue, from which 1,500 bytes can leave at each of the times, or are forfeited."""

    # IP and TCP with timestamps, and ZeroMQ's framing and encryption.
    OVERHEAD_BYTES = 52 + 42

    def __init__(self, chances_s, delay_s):
        self._chances_s = chances_s
        self._delay_s = delay_s
        self._at = 0
        self._room = 1500

    def __call__(self, sent_s, n_bytes):
        if (first := bisect.bisect_left(self._chances_s, sent_s)) > self._at:
            self._at = first
            self._room = 1500
        self._room -= n_bytes + self.OVERHEAD_BYTES
        while self._room < 0:
            self._at += 1
            self._room += 1500
        if self._at >= len(self._chances_s):
            return math.inf
        return self._chances_s[self._at] + self._delay_s


class Meter:
    """Finds each 20 ms of what was played in the noise that was captured."""

    def __init__(self, sfreq):
        self.frames = round(FRAME_S * sfreq)
        self._up = math.ceil(48_000 / sfreq)
        self._sfreq = sfreq * self._up
        loop = noise(self._sfreq)
        self._size = len(loop)
        self._span = self.frames * self._up
        self._noise = np.concatenate((loop, loop))
        self._at = 0

    def find(self, played, newest_s):
        """Where in the loop, in seconds, the middle of `played` is; NaN if it is damaged."""
        expected = self._at + self._span
        self._at = expected % self._size
        if not played.any():
            return math.nan
        found = self._near(played, expected)
        # Most delays are short, and a short search is quick.
        for back_s in (0.12, LOOP_S - 1):
            if found is None:
                found = self._near(played, self._search(played, newest_s, back_s))
        if found is None:
            return math.nan
        self._at = round(found)
        return (found + self._span / 2) / self._sfreq

    def _search(self, played, newest_s, back_s):
        first = round((newest_s - back_s) * self._sfreq) % self._size
        past = self._noise[first : first + round(back_s * self._sfreq) + self._span]
        spread = np.zeros(self._span, dtype=np.float32)
        spread[:: self._up] = played
        return first + int(signal.correlate(past, spread, "valid", "fft").argmax())

    def _near(self, played, at):
        at = (at - 3) % self._size + 3
        pieces = [self._noise[i : i + self._span : self._up] for i in range(at - 3, at + 4)]
        fits = [float(piece @ played) for piece in pieces]
        best = max(range(1, 6), key=fits.__getitem__)
        before, fit, after = fits[best - 1 : best + 2]
        whole = math.sqrt(float(pieces[best] @ pieces[best]) * float(played @ played))
        # A peak midway between two positions can tie, and is a peak all the same.
        if fit < max(before, after) or fit <= INTACT * whole:
            return None
        return at - 3 + best + (before - after) / (before - 2 * fit + after) / 2


@dataclass
class Heard:
    """For each 20 ms: when its middle was heard, and which of the card's frames that was."""

    times_s: np.ndarray
    frames: np.ndarray
    delays_ms: np.ndarray
    log: list = field(repr=False)
    first_sent: int
    callbacks: tuple[Callback, Callback]

    def delays(self, start_s=SETTLED_S, stop_s=math.inf):
        """In ms, of the intact frames."""
        delays_ms = self.delays_ms[(start_s <= self.times_s) & (self.times_s < stop_s)]
        return delays_ms[~np.isnan(delays_ms)]

    def damaged(self, start_s=SETTLED_S, stop_s=math.inf):
        """For each frame, whether it is."""
        return np.isnan(self.delays_ms[(start_s <= self.times_s) & (self.times_s < stop_s)])

    def glitches(self, what=None, start_s=SETTLED_S):
        return [
            entry
            for entry in self.log
            if isinstance(entry, Glitch) and entry.time_s >= start_s and what in (None, entry.what)
        ]

    def log_errors_ms(self, sfreq):
        """How far the frame that the log names is from the one heard, for each intact frame."""
        points = np.array([entry for entry in self.log if isinstance(entry, PlayoutPoint)])
        cuts = [entry for entry in self.glitches(start_s=0) if entry.what != "concealed"]
        signed_s = [cut.seconds if cut.what == "dropped" else -cut.seconds for cut in cuts]
        totals = sfreq * np.cumsum([0, *signed_s])

        def cut_by(times_s):
            return totals[np.searchsorted([cut.time_s for cut in cuts], times_s, side="right")]

        keep = ~np.isnan(self.frames) & (self.times_s > SETTLED_S) & (self.times_s < points[-1, 0])
        times_s = self.times_s[keep]
        uncut = points[:, 1] - cut_by(points[:, 0])
        told = np.interp(times_s, points[:, 0], uncut) + cut_by(times_s)
        return (told + self.first_sent - self.frames[keep]) / sfreq * 1000


def converse(seconds, network, sender=None, receiver=None, settings="", to="b", restart_s=math.inf):
    """Noise goes into a card at site a, and out of one at `to`, whose computer has its own clock.

    `network(sent, bytes)` returns the time of arrival, or None for a packet that is lost.
    """
    sender = sender or Card()
    receiver = receiver or Card(ppm=APART_PPM, start_s=0.0011)
    session = session_with(settings)
    sound = np.tile(noise(sender.sfreq), 2)[:, None]
    outbox = []
    in_flight = []
    log = []
    scores = []

    def start_sender():
        microphones = CapturePath(session, "a")
        callback = Callback(sender.sfreq, microphones, None, outbox.append, SessionClock(True))
        return microphones, callback

    microphones, speaking = start_sender()
    clock = SessionClock(is_reference=True)
    if to != "a":
        clock.correction = ClockCorrection(offset_s=-5000.0, drift=30e-6)
    offset_s = clock.correction.offset_s
    rate = 1 + clock.correction.drift
    earphones = PlaybackPath(session, to, receiver.sfreq, {})
    hearing = Callback(receiver.sfreq, None, earphones, outbox.append, clock)

    meter = Meter(receiver.sfreq)
    unscored = []
    scored = 0
    first_sent = None
    captures = sender.callbacks(seed=1)
    frame, called_s = next(captures)
    for _, now_s in receiver.callbacks(seed=2):
        if now_s > seconds:
            break
        while called_s <= now_s:
            if called_s >= restart_s:
                microphones, speaking = start_sender()
                restart_s = math.inf
            at = frame % (LOOP_S * sender.sfreq)
            speaking.serve(sender.cycle(captured=sound[at : at + sender.block]), called_s)
            if outbox:
                first_sent = frame if first_sent is None else first_sent
                payload = packet.encode(outbox.pop())
                if (arrival_s := network(called_s, len(payload))) is not None:
                    heapq.heappush(in_flight, (arrival_s, called_s, payload))
            frame, called_s = next(captures)
        while in_flight and in_flight[0][0] <= now_s:
            arrival_s, _, payload = heapq.heappop(in_flight)
            earphones.receive("a", packet.decode(payload, 1), arrival_s)
        out = np.full((receiver.block, earphones.n_outputs), np.nan, dtype=np.float32)
        hearing.serve(receiver.cycle(to_play=out), (now_s - offset_s) / rate)
        unscored.append(out[:, 0])
        if len(unscored) * receiver.block < 5 * meter.frames:
            continue
        played = np.concatenate(unscored)
        for at in range(0, len(played) - meter.frames + 1, meter.frames):
            heard_s = receiver.time_of(scored + meter.frames / 2 + receiver.block)
            heard_s += receiver.block_s
            newest_s = (heard_s - sender.start_s) / sender.period_s / sender.sfreq
            in_loop_s = meter.find(played[at : at + meter.frames], newest_s)
            source = (newest_s - (newest_s - in_loop_s) % LOOP_S) * sender.sfreq
            scores.append((heard_s, source, 1000 * (heard_s - sender.time_of(source))))
            scored += meter.frames
        unscored = [played[at + meter.frames :]]
        microphones.queue.drain()
        earphones.queue.drain()
        log += [entry for _, entry in earphones.drain_log(is_last=False)]
    log += [entry for _, entry in earphones.drain_log(is_last=True)]
    return Heard(*np.array(scores).T, log, first_sent, (speaking, hearing))
