"""One session at two sites, in which three of four outside LSL amplifiers go wrong."""

import itertools
import re
from types import SimpleNamespace

import numpy as np
import pytest

from dyadlink.notices import Code
from dyadlink.recording.events import AmplifierEvent
from dyadlink.recording.reader import find_recordings
from dyadlink.sync.device.offline import fit_sample_clock
from rig.lab import Lab, Xdf, read_summary, read_table
from rig.waiting import wait_for

pytestmark = pytest.mark.quiet

SECONDS, WINDOW_S, DELAY_S = 24, 2, 0.023
SITE_A = """
amplifiers.sound = { driver = "lsl", name = "sound" }
amplifiers.jumpy = { driver = "lsl", name = "jumpy", delay_ms = 23 }
"""
SITE_B = """
amplifiers.lossy = { driver = "lsl", name = "lossy" }
amplifiers.mortal = { driver = "lsl", name = "mortal" }
"""
REST = f"""
[participants]
sound = {{ site = "a", amplifier = "sound", channels = ["E1"] }}
jumpy = {{ site = "a", amplifier = "jumpy", channels = ["E1"] }}
lossy = {{ site = "b", amplifier = "lossy", channels = ["E1"] }}
mortal = {{ site = "b", amplifier = "mortal", channels = ["E1"] }}
[analysis]
window_s = {WINDOW_S}
"""
JUMPS_S = (100, -100, -100, 100)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("faults")) as lab:

        def start(name):
            (lab.folder / name).touch()
            options = ("--channels", 1, "--noise", 0.0003, "--faults", lab.folder / name)
            return lab.amplifier(name, 500, *options)

        def inflict(name, fault):
            with (lab.folder / name).open("a") as file:
                print(fault, file=file)

        amplifiers = {name: start(name) for name in ("sound", "lossy", "jumpy", "mortal")}
        session = lab.session(SITE_A, SITE_B, REST)
        a, b = lab.run(session, "a", SECONDS), lab.run(session, "b", SECONDS)
        a.wait_for_notice(Code.SESSION_STARTED)
        wait_for(lambda: b"<name>a jumpy<" in (lab.folder / "a/a.xdf").read_bytes(), "samples")
        inflict("jumpy", "lose 0.2")
        a.wait_for_notice(Code.AMPLIFIER_GAP, '"jumpy"')
        for count, jump_s in enumerate(JUMPS_S, start=1):
            inflict("jumpy", f"jump {jump_s}")
            a.wait_for_notice(Code.AMPLIFIER_CLOCK_JUMP, '"jumpy"', count=count)
        inflict("lossy", "lose 15")
        amplifiers["mortal"].kill()
        inflict("jumpy", "squeeze 50")
        b.wait_for_notice(Code.AMPLIFIER_STALLED, '"mortal"')
        start("mortal")
        a.wait_to_end()
        b.wait_to_end(code=1)
        return SimpleNamespace(
            folder=lab.folder,
            sites={"a": a, "b": b},
            xdf={site: Xdf(lab.folder / site / f"{site}.xdf") for site in "ab"},
            began_s=float(amplifiers["jumpy"].said.split(" is when")[0].split()[-1]),
        )


def breaks(xdf, amplifier):
    return [(s, e) for s, e in xdf.events("amplifier_break") if e["amplifier"] == amplifier]


def told_s(xdf, code, amplifier):
    """When the operator was first told this."""
    time_s, _ = xdf.notices(code, subject=amplifier)[0]
    return time_s


def jumpy(run):
    """Its stamps as pyxdf's defaults give them, the true times, and its first five breaks."""
    stamps_s, samples = run.xdf["a"]["a jumpy"]
    events = [event for _, event in breaks(run.xdf["a"], "jumpy")][:5]
    return stamps_s, run.began_s + samples[:, -1].astype(float) / 500 - DELAY_S, events


def test_pyxdf_shows_a_dropout_of_200_ms_and_all_other_stamps_within_a_millisecond(run):
    stamps_s, true_s, (gap, jump, *_) = jumpy(run)
    (last,) = np.flatnonzero(np.diff(true_s) > 0.003)
    assert (gap["kind"], gap["sample"]) == ("gap", last + 1)
    assert gap["step_s"] == pytest.approx(0.2, abs=0.001)
    assert abs(stamps_s - true_s)[: jump["sample"]].max() < 0.001


def test_jumps_of_100_s_either_way_are_recorded_and_move_no_earlier_stamp(run):
    stamps_s, true_s, (_, *jumps) = jumpy(run)
    assert [jump["kind"] for jump in jumps] == ["jump"] * 4
    assert [jump["step_s"] for jump in jumps] == pytest.approx(JUMPS_S, abs=0.002)
    for jump, jump_s in zip(jumps, JUMPS_S, strict=True):
        true_s[jump["sample"] :] += jump_s
    assert abs(stamps_s - true_s)[: jumps[-1]["sample"] + 1].max() < 0.001


def test_in_hindsight_samples_with_impossible_stamps_are_put_back_by_their_arrival(run):
    _, true_s, events = jumpy(run)
    (recording,) = find_recordings([run.folder / "a"])
    stamps = recording.find("Stamps", "a jumpy stamps")
    (delay_s,) = (e.delay_s for _, e in recording.events(AmplifierEvent) if e.amplifier == "jumpy")
    segments = fit_sample_clock(
        lambda: (block.data for block in recording.blocks(stamps)), len(true_s), 500, delay_s
    )
    # Arrivals can step when the computer is busy, so a doubtful run may be in several segments.
    runs = [
        segments[0],
        *(b for a, b in itertools.pairwise(segments) if not (a.problem and b.problem)),
    ]
    assert [one.first for one in runs[1:6]] == [event["sample"] for event in events]
    assert [bool(one.problem) for one in runs[:5]] == [False, False, True, False, True]
    assert segments[-1].problem
    errors_s = np.concatenate([s.times_s(np.arange(s.first, s.stop)) for s in segments]) - true_s
    is_doubtful = np.concatenate([[bool(s.problem)] * (s.stop - s.first) for s in segments])
    assert np.median(abs(errors_s[is_doubtful])) < 0.1
    assert abs(errors_s[: runs[5].first][~is_doubtful[: runs[5].first]]).max() < 0.001


def test_stamps_that_span_a_fiftieth_of_their_samples_are_reported_within_10_s(run):
    _, true_s, events = jumpy(run)
    # The fault began after the last jump.
    assert told_s(run.xdf["a"], Code.AMPLIFIER_RATE, "jumpy") - true_s[events[-1]["sample"]] < 10
    alarm = run.sites["a"].notices(Code.AMPLIFIER_RATE, '"jumpy"')[0]
    assert "500 Hz" in alarm.message
    assert re.search(r" 0\.0\d+ s", alarm.message)
    stored = [event for _, event in run.xdf["a"].events("notice") if event["subject"] == "sound"]
    assert [event["code"] for event in stored] == [Code.AMPLIFIER_READ]
    printed = run.sites["a"].notices(naming='"sound"')
    assert {notice.code for notice in printed} <= {Code.AMPLIFIER_READ}


def test_a_loss_of_15_s_is_reported_as_it_happens_and_leaves_the_session_incomplete(run):
    xdf = run.xdf["b"]
    ((_, gap),) = breaks(xdf, "lossy")
    assert (gap["kind"], gap["step_s"]) == ("gap", pytest.approx(15, abs=0.002))
    last_s = xdf["b lossy"][0][gap["sample"] - 1]
    assert told_s(xdf, Code.AMPLIFIER_STALLED, "lossy") - last_s < 3
    assert told_s(xdf, Code.AMPLIFIER_INCOMPLETE, "lossy") - last_s < 5
    assert run.sites["b"].notices(Code.AMPLIFIER_INCOMPLETE, "3 s")
    assert run.sites["a"].notices(Code.AMPLIFIER_STALLED, '"lossy"', site="b")
    complete = [read_summary(run.folder / site / "results")["health"]["complete"] for site in "ab"]
    assert complete == [True, False]


@pytest.mark.parametrize("name", ["lossy", "mortal"])
def test_windows_that_touch_a_loss_have_no_value_and_later_ones_are_paired_by_time(run, name):
    stamps_s, samples = run.xdf["b"][f"b {name}"]
    (last,) = np.flatnonzero(np.diff(samples[:, -1]) != 1)
    from_s, to_s = stamps_s[[last, last + 1]] - run.xdf["b"].start_s
    assert run.sites["b"].notices(Code.AMPLIFIER_STALLED, f'"{name}"', is_problem=False)
    for site in "ab":
        times_s, plv = read_table(run.folder / site / "results")[
            "interbrain", "sound", name, "beta"
        ]
        np.testing.assert_array_equal(times_s, np.arange(WINDOW_S, SECONDS + 0.1, 0.125))
        assert np.isnan(plv[(times_s > from_s) & (times_s < to_s + WINDOW_S)]).all()
        assert plv[times_s < from_s - 0.25].min() > 0.95
        # Both sample one signal, which is unrelated to itself 15 s later.
        assert plv[-1] > 0.95
