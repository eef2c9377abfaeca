"""One demo, and everything that it must leave behind."""

import filecmp

import mne
import numpy as np
import pandas as pd
import pytest
import soundfile

from dyadlink.export.alignment.align import align
from dyadlink.notices import Code
from dyadlink.recording.reader import find_recordings
from dyadlink.simulation import Coupling, Dyad
from rig.lab import DYADLINK, Lab, Xdf, read_summary, read_table
from rig.notices import printed_notices, select

SECONDS = 20
TRUTH = Dyad(seed=0, coupling=Coupling((9, 12), period_s=10))
SITES = [("espoo", 0, 1000), ("helsinki", 1, 500)]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("demo")) as lab:
        lab.output = lab.folder / "out"
        lab.said = lab.dyadlink(
            "demo", "--duration", SECONDS, "--output", lab.output, "--no-browser"
        )
        yield lab


def test_demo_says_where_the_results_are(demo):
    assert f"The results are in {demo.output / 'results'}" in demo.said
    notices = printed_notices(demo.said)
    assert select(notices, Code.SESSION_STARTED)
    assert not select(notices, None, is_problem=True)
    assert "PROBLEM" not in demo.said
    assert "Verdict: usable" in demo.said


def test_the_demo_is_usable(demo):
    assessment = align(find_recordings([demo.output]), place_codes=False).assessment
    assert (assessment.verdict, assessment.problems) == ("usable", [])
    assert min(quality.usable_s for quality in assessment.qualities) > SECONDS - 0.1


def test_planted_coupling_shows_in_its_band_while_it_is_on(demo):
    table = read_table(demo.output / "results")
    times_s, alpha = table["interbrain", "p1", "p2", "alpha"]
    np.testing.assert_array_equal(times_s, np.arange(4, SECONDS + 0.1, 0.125))
    assert alpha[times_s <= 10].max() < 0.35
    assert alpha[times_s >= 15].min() > 0.5
    assert table["interbrain", "p1", "p2", "beta"][1].max() < 0.25
    means = pd.read_csv(demo.output / "results/means.tsv", sep="\t")
    block = means.query("name == 'coupled' and measure == 'interbrain'").set_index("band")
    assert (block.start["alpha"], block.end["alpha"]) == (10, 20)
    assert block.value["alpha"] > 2 * block.chance["alpha"]
    assert block.share_significant["alpha"] == 1


def test_each_window_is_put_down_to_whoever_has_the_turn(demo):
    states = (
        pd.read_csv(demo.output / "results/synchrony.tsv", sep="\t").groupby("time").state.first()
    )
    for person in (0, 1):
        ends_s = states.index[states == f"p{person + 1} speaks"].to_numpy()
        turns = [turn for turn in TRUTH.turns(0, SECONDS) if turn.person == person]
        spans_s = [np.minimum(ends_s, t.stop_s) - np.maximum(ends_s - 4, t.start_s) for t in turns]
        assert len(ends_s) > 20
        assert np.clip(spans_s, 0, None).sum(axis=0).min() > 1.8


def test_planted_response_to_speech_is_found(demo):
    for name in ("p1", "p2"):
        assert read_summary(demo.output / "results")["trf"][name]["always"]["r"] > 0.1
        (trf,) = mne.read_evokeds(
            demo.output / f"results/trf-{name}-always-ave.fif", verbose="error"
        )
        assert trf.times[trf.get_data("Cz").argmax()] == pytest.approx(0.125, abs=0.016)


@pytest.mark.parametrize(("site", "person", "sfreq"), SITES)
def test_pyxdf_gives_every_sample_in_session_time(demo, site, person, sfreq):
    recording = Xdf(demo.output / f"{site}.xdf")
    times_s, samples = recording[f"{site} eeg"]
    assert recording.streams[f"{site} eeg"]["info"]["type"] == ["EEG"]
    np.testing.assert_array_equal(samples.T, TRUTH.brain(person, sfreq).read(0, SECONDS * sfreq))
    assert np.abs(times_s - recording.start_s - np.arange(len(times_s)) / sfreq).max() < 0.0005


@pytest.mark.parametrize(("site", "person", "_"), SITES)
def test_each_site_keeps_its_own_voice_exactly_and_the_others_to_16_bits(demo, site, person, _):
    spoken, sfreq = soundfile.read(demo.output / f"{site}_spoken-by-p{person + 1}.wav")
    heard, _ = soundfile.read(demo.output / f"{site}_heard-from-p{2 - person}.wav")
    np.testing.assert_array_equal(spoken, TRUTH.voice(person).read(0, SECONDS * sfreq)[0])
    assert np.abs(heard - TRUTH.voice(1 - person).read(0, SECONDS * sfreq)[0]).max() <= 2**-16


def test_both_sites_hold_both_sites_markers(demo):
    turns = [(t.start_s, f"p{t.person + 1} takes the turn") for t in TRUTH.turns(0, SECONDS)]
    expected = sorted([*turns, (10, "coupling on"), (20, "coupling off")])
    for site, *_ in SITES:
        recording = Xdf(demo.output / f"{site}.xdf")
        markers = sorted(recording.texts("markers"))
        assert [text for _, text in markers] == [text for _, text in expected]
        late_s = [
            got[0] - recording.start_s - want[0]
            for got, want in zip(markers, expected, strict=True)
        ]
        assert np.abs(late_s).max() < 1e-6
        assert float(recording.streams["markers"]["info"]["nominal_srate"][0]) == 0


@pytest.mark.parametrize("source", ["", "helsinki.xdf"])
def test_both_sites_and_a_replay_give_the_same_numbers(demo, tmp_path, source):
    demo.dyadlink("replay", demo.output / source, "--output", tmp_path)
    for live in (demo.output / "results", demo.output / "results-helsinki"):
        for table in ("synchrony.tsv", "means.tsv", "channel-means.tsv", "lag-means.tsv"):
            assert filecmp.cmp(tmp_path / "results" / table, live / table, shallow=False), table
        for name in ("session", "block-1-coupled"):
            path = f"pair-means/{name}.npz"
            with np.load(tmp_path / "results" / path) as ours, np.load(live / path) as theirs:
                np.testing.assert_equal(dict(ours), dict(theirs))
        summaries = [
            read_summary(folder) | {"health": 0} for folder in (tmp_path / "results", live)
        ]
        assert summaries[0] == summaries[1]


def test_ctrl_c_ends_both_sites_with_whole_files(lab):
    demo = lab.start([*DYADLINK, "demo", "--duration", 600, "--output", lab.folder / "out"])
    demo.wait_for_notice(Code.SESSION_STARTED)
    demo.wait_to_say("interbrain PLV")
    demo.press_ctrl_c()
    demo.wait_to_end()
    for site, results, sfreq in [("espoo", "results", 1000), ("helsinki", "results-helsinki", 500)]:
        seconds = read_summary(lab.folder / "out" / results)["seconds"]
        stream = Xdf(lab.folder / f"out/{site}.xdf").streams[f"{site} eeg"]
        assert 4 < seconds < 60
        assert len(stream["time_stamps"]) == np.ceil(seconds * sfreq)
        assert stream["footer"]["info"]["sample_count"] == [str(len(stream["time_stamps"]))]


def test_a_rehearsal_runs_the_protocol_of_a_file_whose_devices_are_not_here(lab):
    rest = '[participants]\n"Ann Ö" = { site = "a", amplifier = "eeg" }\n'
    rest += "[stimuli.beep]\ntone_hz = 500\n[protocol]\ngap_s = 0\n"
    rest += '[protocol.blocks.tones]\nkind = "listen"\nduration_s = 0.5\nstimuli = "beep"'
    session = lab.session('amplifiers.eeg = { driver = "lsl", name = "absent" }', rest=rest)
    lab.dyadlink("rehearse", session, "--duration", 2, "--no-browser", "--output", lab.folder / "r")
    marked = [text for _, text in Xdf(lab.folder / "r/rehearsal.xdf").texts("markers")]
    assert {"block/tones/Ann Ö=listener", "play beep", "protocol finished"} <= {*marked}
