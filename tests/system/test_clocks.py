"""One real session in which the clock probes go unanswered and a wall clock steps."""

import sys
import time

import numpy as np
import pytest
import pyxdf

from dyadlink.notices import Area, Code, Severity
from rig import lab as rig
from rig.notices import codes
from rig.time_servers import CHRONYD, NEEDS_CHRONYD, chronyd

pytestmark = pytest.mark.skipif(not CHRONYD, reason=NEEDS_CHRONYD)

# The command line, with two faults. From 0.5 s to 8 s into the session no probe is answered, and
# from 1 s on the wall clock is an hour behind.
FAULTY = """
import time
from dyadlink.cli import main
from dyadlink.streaming.link import Link, Ping

def handle(link, peer, message, now_s, handle=Link._handle):
    span = link._clock.span
    into_s = link._clock.to_session(now_s) - span.start_s if span else 0
    if into_s > 1:
        time.time = lambda: time.time_ns() / 1e9 - 3600
    if not (isinstance(message, Ping) and 0.5 < into_s < 8):
        handle(link, peer, message, now_s)

Link._handle = handle
main()
"""


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    with (
        rig.Lab(tmp_path_factory.mktemp("clocks")) as lab,
        chronyd() as port,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(rig, "DYADLINK", [sys.executable, "-c", FAULTY])
        keys = f'ntp = "127.0.0.1:{port}"\namplifiers.eeg = {{ driver = "simulated" }}'
        path = lab.session(keys, keys)
        runs = [lab.run(path, site, 10) for site in "ab"]
        for run in runs:
            run.wait_to_end()
    folder = lab.folder / "b"
    return runs, rig.Xdf(folder / "b.xdf"), rig.read_summary(folder / "results")["health"]


def test_field_fault_1_unanswered_probes_are_told_within_10_s_and_the_span_is_marked(session):
    (a, b), xdf, health = session
    assert a.notices(Code.CLOCK_PROBES_UNANSWERED, site="b")
    assert b.notices(Code.CLOCK_PROBES_UNANSWERED, is_problem=False)
    ((told_s, alarm),) = xdf.notices(Code.CLOCK_PROBES_UNANSWERED, severity=Severity.ALARM)
    assert (alarm["site"], alarm["area"]) == ("b", Area.CLOCK)
    assert 5 < told_s - xdf.start_s < 10
    ((_, marked),) = xdf.events("resynchronised")
    span_s = np.array([marked["from_s"], marked["to_s"]]) - xdf.start_s
    assert span_s == pytest.approx([0.5, 8.5], abs=0.9)
    assert health["unsynchronised"] == [pytest.approx(span_s)]
    assert xdf.events("unsynchronised")[0][1]["from_s"] == marked["from_s"]


def test_field_fault_2_no_offset_is_stored_without_a_probe_and_the_age_is_shown_and_saved(session):
    (_, b), xdf, health = session
    streams = pyxdf.load_xdf(xdf.path, synchronize_clocks=False)[0]
    probes = next(stream for stream in streams if stream["info"]["type"] == ["ClockProbes"])
    stored_s = probes["clock_times"]
    assert len(stored_s) >= 2
    assert np.diff(np.searchsorted(probes["time_stamps"], np.unique(stored_s)[:-1])).min() > 0
    assert np.diff(stored_s).max() > 5
    assert 6 < xdf["clock"][1][:, 1].max() <= health["worst_clock_age_s"] < 9.5
    assert health["clock_age_s"] < 2
    assert any(f"probed {whole}." in b.said for whole in range(2, 9))


def test_a_wall_clock_step_of_an_hour_harms_neither_the_stamps_nor_utc(session):
    (_, b), xdf, health = session
    assert "-3,600.0 s" in b.wait_for_notice(Code.TIME_OF_DAY_STEPPED).message
    assert not {*codes(b.notices())} & {Code.NTP_LINK_DISAGREE, Code.NTP_SERVERS_DISAGREE}
    stamps_s = xdf["b eeg"][0]
    assert stamps_s[-1] - stamps_s[0] == pytest.approx(10, abs=0.02)
    assert np.ptp(np.diff(stamps_s)) < 1e-5
    # Both sites have this computer's clock, so that is session time too.
    utc_offset_s = time.time() - time.monotonic()
    bound_s = health["utc_bound_s"] + health["clock_bound_s"]
    assert abs(health["utc_offset_s"] - utc_offset_s) < bound_s + 0.001 < 0.1
    offset_s, bound_s = xdf["utc"][1][0, :2]
    assert abs(offset_s - utc_offset_s) < bound_s + 0.001
    assert xdf.events("started")[0][1]["unix_time_s"] == pytest.approx(
        xdf.start_s + utc_offset_s, abs=0.1
    )
