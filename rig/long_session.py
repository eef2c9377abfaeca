"""Two sites' real cores in simulated time, from raw samples and audio to the tables.

Both computers, amplifiers and audio interfaces have clocks of their own. Every EEG channel and the
loudness of both voices follow one rhythm in true time, which the code under test never sees. The
rhythm's phase on the grid therefore says how far each signal has drifted.
"""

import contextlib
import heapq
from collections import Counter, defaultdict, deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.analysis_online.aligner import Aligner
from dyadlink.analysis_online.site_grid import merge_layouts
from dyadlink.config import parse_session
from dyadlink.notices import Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream
from dyadlink.results.evaluation import Evaluation
from dyadlink.results.writer import ResultsWriter
from dyadlink.runtime.threads import drain
from dyadlink.signals import GRID_SFREQ, Block, Channel, Layout, SessionMarker
from dyadlink.streaming import link
from dyadlink.streaming.audio import packet, tracks
from dyadlink.streaming.audio.callback import Callback
from dyadlink.streaming.audio.graph import CapturePath, PlaybackPath
from dyadlink.streaming.audio.playout import Glitch
from dyadlink.sync.device.online import SampleClock
from dyadlink.sync.peer.clock import ClockProbe, PeerClock
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig import simulated_path
from rig.simulated_audio import Card, Network
from rig.simulated_path import BOOTED_S

SESSION = """
[session]
name = "long"
[sites]
a = { audio.device = "card", amplifiers.eeg = { driver = "lsl", name = "a" } }
b = { audio.device = "card", amplifiers.eeg = { driver = "lsl", name = "b" } }
[participants]
p1 = { site = "a", amplifier = "eeg" }
p2 = { site = "b", amplifier = "eeg" }
[analysis]
hop_s = 2
"""
RHYTHM_HZ = 5
VOICE_HZ = 1000
TURN_S = 5
AMPLIFIER = Layout(500.0, tuple(Channel(f"E{n}", "eeg", "volts") for n in range(4)))
# The amplifiers' effective sampling rates, and how far the audio interfaces are from 48 kHz.
SFREQS = {"a": 500.8, "b": 499.83}
CARDS_PPM = {"a": 60, "b": -90}
BLOCK = 2048
STEP_S = link.ESTIMATE_EVERY_S
# Time for the clocks to be fitted and the audio interfaces to warm up.
LEAD_S = 5


def rhythm(times_s):
    return np.sin(2 * np.pi * RHYTHM_HZ * times_s)


class Lateness(NamedTuple):
    """Of each signal on the grid, and of the audio from microphone to earphones, each way."""

    errors_s: dict[str, float]
    delays_s: np.ndarray


class Phases:
    """How late the rhythm is in each signal."""

    def __init__(self):
        self._sums = defaultdict(complex)

    def add(self, name, times_s, values):
        self._sums[name] += np.nan_to_num(values) @ np.exp(2j * np.pi * RHYTHM_HZ * times_s)

    def take_s(self):
        sums = self._sums
        self._sums = defaultdict(complex)
        return {
            name: np.angle(total / 1j) / (2 * np.pi * RHYTHM_HZ) for name, total in sums.items()
        }


class Site:
    """`local` returns its computer's clock at a true time."""

    def __init__(self, session, name, local, origin_s, phases, recorder, notices):
        self.name = name
        self._local = local
        self._phases = phases
        self._recorder = recorder
        self._number = number = list(session.sites).index(name)
        self.clock = SessionClock(is_reference=not number)
        self.grid = open_site_grid(
            session, name, {"eeg": AMPLIFIER}, tracks.own_tracks(session, name), notices
        )
        self.stream = Stream(f"{name} eeg", "EEG", AMPLIFIER, "local")
        self._sample_clock = SampleClock(AMPLIFIER.sfreq)
        self._rng = np.random.default_rng(number)
        self._origin_s = origin_s
        self.sampled = 0
        self.concealed_s = 0.0
        self._card = Card(block=BLOCK, ppm=CARDS_PPM[name], start_s=origin_s + number / 300)
        self._calls = self._card.callbacks(seed=number)
        self._frame, self.called_s = next(self._calls)
        self._microphones = CapturePath(session, name)
        self._earphones = PlaybackPath(session, name, self._card.sfreq, {})
        self._network = Network(seed=number)
        self._sent = deque()
        self.arriving = []
        self._callback = Callback(
            self._card.sfreq, self._microphones, self._earphones, self._sent.append, self.clock
        )

    def serve_card(self, other):
        card = self._card
        now_s = self.called_s
        while self.arriving and self.arriving[0][0] <= now_s:
            arrival_s, _, payload = heapq.heappop(self.arriving)
            if self.clock.ready:
                session_s = self.clock.to_session(float(self._local(arrival_s)))
                self._earphones.receive(other.name, packet.decode(payload, 1), session_s)
        times_s = card.time_of(self._frame) + card.period_s * np.arange(BLOCK)
        out = np.empty((BLOCK, self._earphones.n_outputs), np.float32)
        self._callback.serve(card.cycle(self._voice(times_s), out), float(self._local(now_s)))
        # The loudness of what really leaves the interface, two blocks after the capture.
        loudness = abs(out[:, 0]).reshape(-1, 128).mean(axis=1)
        heard_s = times_s[64::128] - card.period_s / 2 + 2 * card.block_s
        self._phases.add(f"earphones at {self.name}", heard_s, loudness)
        for payload in map(packet.encode, drain(self._sent)):
            heapq.heappush(other.arriving, (self._network(now_s, len(payload)), now_s, payload))
        self._frame, self.called_s = next(self._calls)

    def _voice(self, times_s):
        """A tone that swells and fades once in every other turn."""
        turn = np.sin(np.pi * (times_s[BLOCK // 2] / TURN_S + self._number))
        if turn <= 0:
            return np.zeros((BLOCK, 1), np.float32)
        # Small numbers in float32, for whose sines NumPy needs a tenth of the time.
        short_s = (times_s - times_s[0] // 1).astype(np.float32)
        tone = np.sin(2 * np.pi * VOICE_HZ * short_s)
        return (np.float32(0.1 * turn**2) * (1 + rhythm(short_s) / 2) * tone)[:, None]

    def gridded(self, until_s, span):
        done = []
        rng = self._rng
        stop = int((until_s - self._origin_s) * SFREQS[self.name])
        for numbers in np.array_split(np.arange(self.sampled, stop), 2):
            times_s = self._origin_s + numbers / SFREQS[self.name]
            volts = 1e-5 * (rhythm(times_s) + rng.normal(0, 0.03, (4, len(numbers))))
            timestamps_s = self._local(times_s) + rng.normal(0, 0.0003, len(numbers))
            for fitted in self._sample_clock.push(Block(volts.astype(np.float32), timestamps_s)):
                self._recorder.add_samples(self.stream, local := fitted.block)
                if self.clock.ready:
                    block = Block(local.data, self.clock.to_session(local.times_s))
                    if part := block[slice(*block.within(span.start_s, span.stop_s))]:
                        done += self.grid.push_brain("eeg", part)
        self.sampled = stop
        for sound in self._microphones.queue.drain() + self._earphones.queue.drain():
            block = sound.block
            if part := block[slice(*block.within(span.start_s, span.stop_s))]:
                done += self.grid.push_audio(sound.tracks[0], sound.sfreq, part)
        for _, entry in self._earphones.drain_log(is_last=False):
            if isinstance(entry, Glitch) and entry.time_s > span.start_s:
                self.concealed_s += entry.seconds * (entry.what == "concealed")
        return done


class LongSession(contextlib.ExitStack):
    def __init__(self, folder, seconds):
        super().__init__()
        session = parse_session(SESSION, Path("session.toml"))
        self.notices = Notices()
        # b's crystal is 80 ppm off, and its frequency drifts with the room's temperature.
        path = simulated_path.Path(seconds=seconds + 60, extra_drift=lambda _, t: np.sin(t / 600))
        self._probes, offset_at = path.run(seed=0)
        self._peer = PeerClock()
        self._probed = 0
        b_s = BOOTED_S + np.arange(-1.0, seconds + 60)
        true_s = b_s + offset_at(b_s)
        self._b_clock = lambda times_s: np.interp(times_s, true_s, b_s)
        self._now_s = origin_s = float(round(true_s[1]))
        self.span = RunInterval(origin_s + LEAD_S, origin_s + LEAD_S, np.inf)
        self.phases = Phases()
        self.counts = Counter()
        filing = SessionClock(is_reference=True)
        filing.span = self.span
        self.recorder = self.enter_context(Recorder(folder, "a", filing, self.notices))
        self.sites = [
            Site(session, name, local, origin_s, self.phases, self.recorder, self.notices)
            for name, local in (("a", lambda times_s: times_s), ("b", self._b_clock))
        ]
        settings = session.analysis
        layout = merge_layouts(session, [s.grid.layout for s in self.sites])
        self._aligner = Aligner(layout, round(self.span.start_s * GRID_SFREQ), settings.hop)
        tables = folder / "results"
        self._evaluation = self.enter_context(
            Evaluation(settings, layout, self.notices, folder=tables)
        )
        self.engine = self._evaluation.engine
        self._results = self.enter_context(
            ResultsWriter(tables, settings, layout, self.engine.plan)
        )

    def run(self, until_s):
        """Runs up to that time in the session. Returns errors and delays since the last call."""
        a, b = self.sites
        while (elapsed_s := self._now_s - self.span.start_s) < until_s:
            if elapsed_s == 0:
                a.clock.span = b.clock.span = self.span
            if elapsed_s >= 0 and elapsed_s % 60 == 0:
                self._evaluation.run(
                    [], [SessionMarker(elapsed_s, f"block {elapsed_s}", "a", "keys")]
                )
            self._now_s += STEP_S
            while (site := min(a, b, key=lambda site: site.called_s)).called_s < self._now_s:
                site.serve_card(b if site is a else a)
            for block in a.gridded(self._now_s, self.span) + b.gridded(self._now_s, self.span):
                self.phases.add(str(block.signal), block.times_s, block.data[0])
                self.counts[str(block.signal)] += int(np.isfinite(block.data[0]).sum())
                self._aligner.add(block)
            hops = self._aligner.drain(self._aligner.due(self._now_s))
            self._results.add(self._evaluation.run(hops))
            self._follow(b.clock, float(self._b_clock(self._now_s)))
        late_s = self.phases.take_s()
        delays_s = {"p1": late_s.pop("earphones at a"), "p2": late_s.pop("earphones at b")}
        for name, delay_s in delays_s.items():
            late_s[f"{name} heard"] -= delay_s
        return Lateness(late_s, np.mod(list(delays_s.values()), 1 / RHYTHM_HZ))

    def _follow(self, clock, local_s):
        stop = np.searchsorted(self._probes[3], local_s)
        for probe in self._probes[:, self._probed : stop].T.tolist():
            self._peer.add(ClockProbe(*probe))
        self._probed = stop
        if estimate := self._peer.estimate(local_s):
            clock.track(estimate, local_s)
