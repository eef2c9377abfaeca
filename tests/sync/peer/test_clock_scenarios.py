"""Sessions of 4.5 hours at the link's own rate of probes, live and offline."""

from typing import NamedTuple

import numpy as np
import pytest

from dyadlink.sync.peer.offline import fit_peer_clock
from rig.simulated_path import BOOTED_S, Path, during, exponential, track_live

pytestmark = pytest.mark.slow


def warming(rng, t):
    """An air conditioner's cycle, and a random walk of 1 ppm in an hour."""
    return np.sin(t * 2 * np.pi / 1200) + np.cumsum(rng.normal(0, 1 / 60, len(t)))


def queue(low_ms, high_ms, *spans):
    return lambda rng, t: during(t, *spans) * rng.uniform(low_ms, high_ms, len(t))


def longer(ms, *spans):
    return lambda rng, t: during(t, *spans) * ms


def outage(*spans):
    return lambda rng, t: during(t, *spans)


def bursts(rng, t):
    """A download that fills the queue for 20 s in every 90."""
    return (t % 90 > 70) * (t % 90 - 70) * 4 * rng.uniform(0.8, 1, len(t))


def filling(rng, t):
    return during(t, (3000, 3600)) * (t - 3000) / 30


def bell_shaped(rng, t):
    return rng.normal(0, 2, len(t))


def stalls(rng, t):
    """TCP's wait for a lost packet."""
    return (rng.random(len(t)) < 0.02) * 220


def flapping(rng, t):
    return rng.choice([0, 2, 5, 11], 100)[(t // 300).astype(int)] * (t > 300)


def busy(rng, t):
    """Audio keeps both computers busy for two minutes in every four, first after 15 s."""
    return (t % 240 > 15) * (t % 240 < 135) * (1.5 + rng.exponential(3, len(t)))


def time_service(rng, t):
    """It slews one clock by 3 ms every half hour."""
    return (t % 1800 > 1770) * 100.0


# The worst live error comes in the first seconds, while the rate is not yet known.
LIVE = (0.1, 0.5)
OFFLINE = (0.05, 0.1)


class Scenario(NamedTuple):
    """Limits in ms on the error's 99th percentile and maximum, and on the median bound."""

    path: Path
    live: tuple[float, float] = LIVE
    offline: tuple[float, float] = OFFLINE
    bound: float = 13.5


LAN = {"delay_ms": 0.08, "jitter": exponential(0.05)}
LATER = (3000, np.inf)


def warm(*arguments, **options):
    return Path(*arguments, extra_drift=warming, **options)


SCENARIOS = {
    "uniform jitter of 2 ms": Scenario(warm()),
    "queueing of 2 ms": Scenario(warm(jitter=exponential(2)), bound=15.5),
    # No real path is like this, since there is no quickest trip.
    "bell-shaped jitter": Scenario(warm(jitter=bell_shaped), (0.6, 2.5), (0.3, 0.5)),
    "one building": Scenario(warm(**LAN), (0.01, 0.05), (0.005, 0.01), 0.2),
    "another continent": Scenario(warm(140, exponential(5)), (0.15, 0.8), (0.06, 0.15), 141),
    "a drift of 480 ppm, and 10 more while cold": Scenario(
        Path(drift_ppm=-480, extra_drift=lambda rng, t: -10 * np.exp(-t / 600)), (0.1, 1)
    ),
    "a time service that slews": Scenario(Path(extra_drift=time_service), (0.7, 1.6), (0.25, 1)),
    "a time service in one building": Scenario(
        Path(**LAN, extra_drift=time_service), (0.25, 0.4), (0.05, 0.4), 0.2
    ),
    "lost packets": Scenario(warm(out=stalls, back=stalls)),
    "half an hour congested outwards": Scenario(
        warm(out=queue(20, 200, (3000, 4800))), (0.15, 0.5), (0.07, 0.1)
    ),
    "downloads all day": Scenario(warm(back=bursts), LIVE, (0.07, 0.1), 14),
    "five minutes congested both ways": Scenario(
        warm(out=queue(5, 80, (900, 1200)), back=queue(30, 300, (900, 1200))), (0.2, 0.5)
    ),
    "congested from the start": Scenario(Path(out=queue(10, 30, (0, 60))), (0.1, 7), (0.05, 0.25)),
    "a queue that fills slowly": Scenario(warm(out=filling), (0.2, 0.7), (0.07, 0.15)),
    "a route 10 ms longer one way": Scenario(
        warm(out=longer(10, LATER)), (0.15, 0.5), (0.1, 0.1), 23.5
    ),
    "an asymmetric route that gives way to a short one": Scenario(
        warm(back=longer(8, (0, 3000))), (4.1, 4.5), (0.1, 0.15)
    ),
    "a new route every five minutes": Scenario(
        warm(out=flapping, back=flapping), (0.25, 0.5), (0.2, 0.25), 24.5
    ),
    "all the delay one way": Scenario(
        warm(0.01, exponential(0.5), out=longer(30, (0, np.inf))),
        (15.05, 15.2),
        (15.05, 15.1),
        15.5,
    ),
    "outages of up to ten minutes": Scenario(
        warm(lost=outage((100, 110), (2000, 2060), (5000, 5600))), (0.5, 1), (0.2, 0.25)
    ),
    "an outage that ends on another route": Scenario(
        warm(lost=outage((2970, 3000)), out=longer(6, LATER)), (0.15, 0.5), (0.1, 0.15), 19.5
    ),
    "a peer that restarts every ten minutes": Scenario(warm(lost=lambda rng, t: t % 600 > 585)),
    "a peer that steps by 5 and 20 ms": Scenario(
        Path(steps=((3000.2, 0.005), (9001.7, -0.02))), (0.1, 20.1), (0.05, 20.1)
    ),
    "a peer that is suspended for 0.3 s": Scenario(
        Path(steps=((15_000.3, -0.3),), lost=outage((15_000, 15_000.4))), (250, 301), (0.05, 301)
    ),
    "computers that are busy half the time": Scenario(
        warm(out=busy, back=busy), (0.45, 1), (0.1, 0.25), 14.5
    ),
}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("direction", "ms"), [("out", 20), ("back", 10)])
def test_a_queue_that_fills_one_way_for_ten_minutes_does_not_move_the_clock(direction, ms, seed):
    def fills(rng, t):
        return during(t, (300, 900)) * (t - 300) * ms / 600

    path = warm(seconds=1000, **{direction: fills})
    probes, true_offset_at = path.run(seed)
    local_s, session_s, _ = track_live(probes, path.seconds)
    errors_s = abs(session_s - local_s - true_offset_at(local_s))
    assert errors_s[local_s > BOOTED_S + 200].max() < 0.0005


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SCENARIOS)), ids=list(SCENARIOS))
def test_the_error_is_within_its_limits_and_always_within_the_bound(seed, name):
    path, live_ms, offline_ms, bound_ms = SCENARIOS[name]
    probes, true_offset_at = path.run(seed)
    local_s, session_s, bounds_s = track_live(probes, path.seconds)
    track = fit_peer_clock(probes)
    assert local_s[0] - BOOTED_S < 3
    assert abs(np.diff(session_s) / np.diff(local_s) - 1 - path.drift_ppm / 1e6).max() < 700e-6

    # Nobody can know of a step until a probe has crossed it.
    unknowable = during(local_s - BOOTED_S, (0, 0), *((at, at + 1) for at, _ in path.steps))
    fitted_s = local_s + track.offset_at(local_s)
    assert np.diff(fitted_s).min() > 0
    for used_s, stated_s, (usual_ms, worst_ms) in (
        (session_s, np.where(unknowable, np.inf, bounds_s), live_ms),
        (fitted_s, track.bound_at(local_s), offline_ms),
    ):
        errors_s = abs(used_s - local_s - true_offset_at(local_s))
        assert (errors_s <= stated_s).all()
        assert np.percentile(errors_s, 99) * 1000 < usual_ms
        assert errors_s.max() * 1000 < worst_ms
        assert np.median(stated_s) * 1000 < bound_ms
