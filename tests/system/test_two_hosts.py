"""Two hosts whose clocks are 5,000 s apart, 15 ms from each other, with outside amplifiers."""

import json
import re
import time

import mne
import numpy as np
import psutil
import pytest

from dyadlink.notices import Code, Severity
from rig import hosts
from rig.children import alive
from rig.commands import run_dyadlink
from rig.exporting import spans
from rig.lab import Xdf, read_table
from rig.notices import printed_notices
from rig.outside_amplifier import signal
from rig.waiting import wait_for

APART_S = 5000
# No more than any computer has been up for by then.
REBOOT_S = 30
MARKS = ["in the dark", "before the reboot", "during the reboot"]
LOCKED = re.compile(rb"\tinterbrain\tp1\tp2\tbeta\t(1|0\.99)")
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
    noisy = ("--noise", 0.0003)
    lab.amplifier("left", 1000, *noisy, host=net.a)
    lab.amplifier("right", 500, *noisy, "--fast", 0.0016, "--clock-ahead", APART_S, host=net.b)
    amplifier = 'amplifiers.eeg = {{ driver = "lsl", name = "{}" }}'
    session = lab.session(
        amplifier.format("left"), amplifier.format("right"), PARTICIPANTS, host=net.a.address
    )
    return lab.run(session, "a", duration_s, host=net.a), lab.run(
        session, "b", duration_s, host=net.b
    )


def errors_s(times_s, volts):
    """For each second, how much later than `times_s` the planted signal says it was sampled."""
    # Session time is host a's clock, which is the true time that the signal is a function of.
    true = signal(times_s, 1)[:, 0]
    slope = (signal(times_s + 1e-5, 1)[:, 0] - true) / 1e-5
    seconds = np.array_split(np.arange(len(times_s)), round(times_s[-1] - times_s[0]))
    return np.array(
        [slope[at] @ (volts * 1e6 - true)[at] / (slope[at] @ slope[at]) for at in seconds]
    )


def export(lab):
    """Its report, and the files of p1 at site a and of p2 at site b."""
    out = lab.folder / "export"
    run_dyadlink("export", lab.folder / "a", lab.folder / "b", "--format", "fif", "--output", out)
    raws = [mne.io.read_raw(out / f"{name}_raw.fif", verbose="error") for name in ("p1", "p2")]
    for raw in raws:
        assert (raw.info["sfreq"], raw.first_samp, raw.n_times) == (1000, 0, raws[0].n_times)
        assert raw.info["meas_date"] == raws[0].info["meas_date"]
        assert raw.ch_names == ["E1", "counter"]
    return json.loads((out / "export.json").read_text()), raws


@pytest.mark.quiet
def test_one_signal_on_two_hosts_has_a_plv_near_one_and_exports_within_a_quarter_ms(lab, net):
    for site in start_sites(lab, net, 60):
        said = site.wait_to_end()
        problems = [notice for notice in printed_notices(said) if notice.is_problem]
        assert problems == site.notices(Code.SIGNALS_IDENTICAL, "that of p2")
        assert problems
        assert "Verdict: unusable" in said
    for site, sfreq in (("a", 1000), ("b", 500.8)):
        table = read_table(lab.folder / site / "results")
        for band in BANDS:
            assert table["interbrain", "p1", "p2", band][1].min() > 0.99
            assert table["interbrain", "p1", "p3", band][1].mean() < 0.5

        times_s, samples = Xdf(lab.folder / site / f"{site}.xdf")[f"{site} eeg"]
        assert len(times_s) == pytest.approx(60 * sfreq, abs=2)
        assert (np.diff(samples[:, -1]) == 1).all()
        assert abs(errors_s(times_s, samples[:, 0])).max() < 0.001

    report, raws = export(lab)
    assert raws[0].n_times == 60_000
    assert not any(len(raw.annotations) for raw in raws), report["notes"]
    one_s, other_s = (errors_s(report["start_s"] + r.times, r.get_data("E1")[0]) for r in raws)
    assert abs(one_s - other_s).max() < 0.00025
    assert abs(one_s).max() < 0.00025


def wait_for_values(lab, *folders):
    """For a PLV near one in rows that are written from now on."""
    tables = [lab.folder / folder / "synchrony.tsv" for folder in folders]
    for table, size in [(table, table.stat().st_size if table.exists() else 0) for table in tables]:
        wait_for(lambda t=table, at=size: t.exists() and LOCKED.search(t.read_bytes(), at), table)


def pull_the_cable(lab, net, a, b):
    net.pull_cable()
    pulled_s = time.monotonic()
    a.wait_for_notice(Code.LINK_DOWN, site=None)
    b.wait_for_notice(Code.LINK_DOWN, site=None)
    assert "when the link is back" in lab.dyadlink("mark", MARKS[0], "--site", "b", host=net.b)
    wait_for(lambda: time.monotonic() - pulled_s > 15, "the end of the outage")
    net.plug_cable()
    wait_for_values(lab, "a/results", "b/results")
    return pulled_s


def reboot_the_first_site(lab, net, a, b):
    lab.dyadlink("mark", MARKS[1], "--site", "a", host=net.a)
    wait_for(lambda: MARKS[1].encode() in (lab.folder / "a/a.xdf").read_bytes(), "the disk")
    children = psutil.Process(a.popen.pid).children(recursive=True)
    assert {"engine", "audio process"} <= {child.name() for child in children}
    a.popen.kill()
    wait_for(lambda: not alive(children), "the killed daemon's children to end")
    lab.dyadlink("mark", MARKS[2], "--site", "b", host=net.b)
    net.a.restart_clock(-REBOOT_S)
    again = lab.run(lab.folder / "session.toml", "a", host=net.a)
    again.wait_for_notice(Code.CLOCK_RECOVERED)
    b.wait_for_cleared(Code.PEER_NOT_REJOINED)
    wait_for_values(lab, "a/results-a_run-2")
    wait_for_values(lab, "b/results")
    return again


def test_a_pulled_cable_and_a_reboot_of_the_first_site_cost_only_what_it_could_not_record(lab, net):
    a, b = start_sites(lab, net, None)
    b.wait_for_notice(Code.SESSION_STARTED)
    wait_for_values(lab, "a/results")
    pulled_s = pull_the_cable(lab, net, a, b)
    again = reboot_the_first_site(lab, net, a, b)
    for site in (again, b):
        site.press_ctrl_c()
    for site in (again, b):
        site.wait_to_end()
        assert not site.notices(Code.CLOCK_JUMP)

    runs = [Xdf(lab.folder / name) for name in ("a/a.xdf", "a/a_run-2.xdf", "b/b.xdf")]
    before, after, other = runs
    assert before.notices(Code.LINK_DOWN, subject="b")
    assert other.notices(Code.LINK_DOWN, subject="a")
    assert other.notices(Code.PEER_NOT_REJOINED, subject="a", severity=Severity.INFO)
    for run in runs:
        assert (np.diff(run[f"{run.path.parent.name} eeg"][1][:, -1]) == 1).all()
    assert [text for _, text in other.texts("markers")] == MARKS
    assert [text for _, text in before.texts("markers") + after.texts("markers")] == MARKS
    key, dark_s = ("interbrain", "p1", "p2", "beta"), pulled_s - other.start_s
    times_s, live = read_table(lab.folder / "b/results")[key]
    assert (np.diff(times_s) == 0.125).all()
    assert np.isnan(live[(times_s > dark_s + 1) & (times_s < dark_s + 12)]).all()

    gap_s = np.array([before["a eeg"][0][-1], after["a eeg"][0][0]]) - other.start_s
    end_s = min(run.events("ended")[0][1]["stop_s"] for run in (after, other)) - other.start_s
    report, raws = export(lab)
    assert [marker["text"] for marker in report["markers"]] == MARKS
    gaps_s = [[s for s in spans(raw, "BAD_gap") if s[0] < end_s - 0.1] for raw in raws]
    assert gaps_s == [[pytest.approx(gap_s, abs=0.004)], []]
    for since_s, until_s in ((0, gap_s[0]), (gap_s[1], end_s)):
        part = slice(round(1000 * since_s) + 100, round(1000 * until_s) - 100)
        one_s, other_s = (
            errors_s(report["start_s"] + raw.times[part], raw.get_data("E1")[0, part])
            for raw in raws
        )
        assert abs(one_s - other_s).max() < 0.001
        assert abs(one_s).max() < 0.002

    said = run_dyadlink("replay", lab.folder / "a", lab.folder / "b", "--output", lab.folder / "r")
    assert said.count("Site a was not recording from") == 1
    times_s, replayed = read_table(lab.folder / "r/results")[key]
    assert np.isnan(replayed[(times_s > gap_s[0] + 1) & (times_s < gap_s[1] + 3.5)]).all()
    is_whole = (times_s < gap_s[0] - 1) | ((times_s > gap_s[1] + 4.5) & (times_s < end_s - 0.2))
    assert replayed[is_whole].min() > 0.99
