"""Two hosts whose clocks are 5,000 s apart, 15 ms from each other, with outside amplifiers."""

import numpy as np
import pytest

from tests.rig import hosts
from tests.rig.lab import STARTED, Xdf, read_table
from tests.rig.outside_amplifier import signal

APART_S = 5000
BANDS = ("delta", "theta", "alpha", "beta")
PARTICIPANTS = """
[participants]
p1 = { site = "a", amplifier = "eeg", channels = ["E1"] }
p2 = { site = "b", amplifier = "eeg", channels = ["E1"] }
p3 = { site = "b", amplifier = "eeg", channels = ["E2"] }
"""


@pytest.fixture
def net():
    if missing := hosts.what_is_missing():
        pytest.skip(missing)
    with hosts.TwoHosts(delay="15+2", clocks_apart_s=APART_S) as net:
        yield net


def start_sites(lab, net, duration_s):
    lab.amplifier("left", 1000, host=net.a)
    lab.amplifier("right", 500, "--fast", 0.0016, "--clock-ahead", APART_S, host=net.b)
    amplifier = 'amplifiers.eeg = {{ driver = "lsl", name = "{}" }}'
    session = lab.session(
        amplifier.format("left"), amplifier.format("right"), PARTICIPANTS, host=net.a.address
    )
    return lab.run(session, "a", duration_s, host=net.a), lab.run(
        session, "b", duration_s, host=net.b
    )


def test_one_signal_on_two_hosts_has_a_plv_near_one_and_one_time(lab, net):
    for site in start_sites(lab, net, 20):
        assert "PROBLEM" not in site.wait_to_end()
    for site, sfreq in (("a", 1000), ("b", 500.8)):
        table = read_table(lab.folder / site / "results")
        for band in BANDS:
            assert table["interbrain", "p1", "p2", band][1].min() > 0.99
            assert table["interbrain", "p1", "p3", band][1].mean() < 0.5

        times_s, samples = Xdf(lab.folder / site / f"{site}.xdf")[f"{site} eeg"]
        assert len(times_s) == pytest.approx(20 * sfreq, abs=1)
        assert (np.diff(samples[:, -1]) == 1).all()
        # Session time is host a's clock, which is the true time that the signal is a function of.
        true = signal(times_s, 1)[:, 0]
        slope = (signal(times_s + 1e-5, 1)[:, 0] - true) / 1e-5
        error_s = slope @ (samples[:, 0] * 1e6 - true) / (slope @ slope)
        assert abs(error_s) < 0.001


def test_a_pulled_cable_costs_no_sample_and_no_marker_and_values_come_back(lab, net):
    a, b = start_sites(lab, net, 26)
    b.wait_to_say(STARTED)
    a.wait_to_say("interbrain PLV")
    net.pull_cable()
    a.wait_to_say("The link to b is down")
    assert "when the link is back" in lab.dyadlink("mark", "in the dark", host=net.b)
    net.plug_cable()
    for site in (a, b):
        assert "is back" in site.wait_to_end()
    for site in "ab":
        recording = Xdf(lab.folder / site / f"{site}.xdf")
        assert (np.diff(recording[f"{site} eeg"][1][:, -1]) == 1).all()
        assert [text for _, text in recording.texts("markers")] == ["in the dark"]
        times_s, plv = read_table(lab.folder / site / "results")["interbrain", "p1", "p2", "beta"]
        np.testing.assert_array_equal(times_s, np.arange(4, 26.1, 0.125))
        assert np.isnan(plv).any()
        assert plv[-1] > 0.99

    lab.dyadlink("replay", lab.folder / "a", lab.folder / "b", "--output", lab.folder / "both")
    assert read_table(lab.folder / "both/results")["interbrain", "p1", "p2", "beta"][1].min() > 0.99
