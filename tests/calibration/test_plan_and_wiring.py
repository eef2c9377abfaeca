"""What a calibration plays when, and who hears it."""

from pathlib import Path

import numpy as np
import pytest

from dyadlink.calibration.insert import PlanInsert
from dyadlink.calibration.plan import make_plan
from dyadlink.calibration.wiring import rewire
from dyadlink.config import parse_session
from dyadlink.streaming.audio.routing import Routing

SESSION = """
session.name = "s"
sites.a = { audio.device = "card", amplifiers.eeg.driver = "simulated", outputs.spare = 7 }
sites.b = { audio.device = "card" }
participants.p1 = { site = "a", amplifier = "eeg" }
participants.p2 = { site = "b" }
participants.p3 = { site = "a", microphone = 3, earphones = 5 }
experimenters = { host.site = "a", guest.site = "b" }
audio = { sidetone_db = -6, added_delay_ms = 200 }
"""


@pytest.fixture
def session():
    return rewire(parse_session(SESSION, Path("s.toml")), "markers")


def test_by_default_each_site_plays_the_papers_two_blocks_of_120_tones(session):
    at_s, sites = zip(*make_plan(session).tones, strict=True)
    assert sites == ("a",) * 120 + ("b",) * 120 + ("a",) * 120 + ("b",) * 120
    np.testing.assert_allclose(np.diff(np.reshape(at_s, (4, 120))), 2.005)


def test_no_cable_can_howl_and_the_experimenters_keep_their_intercom(session):
    routing = Routing(session)
    listeners = session.all_earphones
    mix = routing.mix(listeners)
    rows, columns = np.nonzero(mix.prompt + mix.delayed)
    assert {(routing.sources[c], listeners[r]) for r, c in zip(rows, columns, strict=True)} == {
        ("p1", "p2"),
        *(("p2", name) for name in ("p1", "p3", "spare")),
        *(("stimuli", name) for name in ("p1", "p2", "p3", "spare")),
        ("host", "guest"),
        ("guest", "host"),
    }
    assert mix.delay_s == 0


def test_a_microphone_is_sent_only_in_its_sites_cable_slot_and_never_loudly(session):
    plan = make_plan(session)
    insert = PlanInsert(session, "b", plan)
    loud = np.ones((2, 128), np.float32)
    insert.begin(0.0)
    for probe in plan.probes[:4]:
        for at_s in np.arange(probe.at_s, probe.at_s + 0.2, 128 / 48_000):
            participant, experimenter = insert.send(loud, at_s, 1 / 48_000)
        is_open = (probe.returner, probe.way) == ("b", "cable")
        np.testing.assert_allclose(participant, 0.15 * is_open, atol=1e-6)
        assert experimenter.all()
