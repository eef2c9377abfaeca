"""Two clocks and the path between them, with a known truth, and a site that follows them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dyadlink.streaming import link
from dyadlink.streaming.time_source import PROBES_TO_START
from dyadlink.sync.peer.clock import ClockProbe, PeerClock
from dyadlink.sync.session_clock import RunInterval, SessionClock

BOOTED_S = 86_400.0


def uniform(ms):
    return lambda rng, t: rng.uniform(-ms, ms, len(t))


def exponential(ms):
    return lambda rng, t: rng.exponential(ms, len(t))


EVEN_2_MS = uniform(2)


def nothing(rng, t):
    return np.zeros(len(t))


def during(t, *spans):
    return np.any([(start <= t) & (t < stop) for start, stop in spans], axis=0)


@dataclass(frozen=True)
class Path:
    """Each function takes a generator and the seconds since the first probe.

    `jitter`, `out` and `back` return ms on top of `delay_ms`, and `extra_drift` ppm on top of
    `drift_ppm`. `steps` are (seconds, size in seconds) of the peer's clock.
    """

    delay_ms: float = 15
    jitter: Callable = EVEN_2_MS
    out: Callable = nothing
    back: Callable = nothing
    drift_ppm: float = 80
    extra_drift: Callable = nothing
    lost: Callable = nothing
    steps: tuple = ()
    seconds: float = 4.5 * 3600

    def run(self, seed):
        """The probes that came back, as (4, n), and the true offset as a function of our clock."""
        rng = np.random.default_rng(seed)
        grid = np.arange(-1.0, self.seconds + 60)
        drifted_s = np.cumsum(self.drift_ppm + self.extra_drift(rng, grid)) / 1e6

        def offset_at(local_s):
            t = local_s - BOOTED_S
            stepped_s = sum(size_s * (t >= at_s) for at_s, size_s in self.steps)
            return 5000 + np.interp(t, grid, drifted_s) + stepped_s

        quick = np.arange(link.FIRST_PROBES) * link.FIRST_PROBES_EVERY_S
        t = np.r_[quick[:-1], np.arange(quick[-1], self.seconds, link.PROBE_EVERY_S)]
        t += rng.uniform(0, 0.001, len(t))
        out_s, back_s = (
            (self.delay_ms + self.jitter(rng, t) + extra(rng, t)) / 1000
            for extra in (self.out, self.back)
        )
        assert min(out_s.min(), back_s.min()) >= 0
        # TCP keeps the order, so a slow probe holds up those behind it.
        there_s = np.maximum.accumulate(BOOTED_S + t + out_s)
        home_s = np.maximum.accumulate(there_s + 5e-5 + back_s)
        peer_s = there_s + offset_at(there_s)
        probes = np.array([BOOTED_S + t, peer_s, peer_s + 5e-5, home_s])
        return probes[:, self.lost(rng, t) == 0], offset_at


def track_live(probes, seconds):
    """What a site does with them. Returns times, and its session time and bound at each.

    Each is read just before the next estimate, when the last is at its oldest.
    """
    peer = PeerClock()
    clock = SessionClock(is_reference=False)
    rows = []
    taken = 0
    turns_s = BOOTED_S + np.arange(0, seconds, link.ESTIMATE_EVERY_S)
    arrived = np.searchsorted(probes[3], turns_s).tolist()
    probes = map(ClockProbe._make, zip(*probes.tolist(), strict=True))
    for now_s, stop in zip(turns_s.tolist(), arrived, strict=True):
        if clock.span:
            rows.append((now_s, clock.to_session(now_s), clock.bound_at(now_s)))
        for probe in islice(probes, stop - taken):
            peer.add(probe)
        taken = stop
        if estimate := peer.estimate(now_s):
            clock.track(estimate, now_s)
        if not clock.span and len(peer) >= PROBES_TO_START:
            clock.span = RunInterval(now_s, now_s, np.inf)
    return np.array(rows).T
