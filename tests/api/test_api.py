"""The Python interface, through the names that `dyadlink` exports."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
import soundfile

import dyadlink
from dyadlink.simulation import Coupling, Dyad
from rig.engine_driver import cuts
from rig.lab import DYADLINK

SECONDS = 22
SESSION = """
session.name = "files"
[sites.a]
amplifiers.eeg = { driver = "file", path = "p1_raw.fif" }
audio.file = "p1.wav"
[sites.b]
amplifiers.eeg = { driver = "file", path = "p2_raw.fif" }
audio.file = "p2.wav"
[participants]
p1 = { site = "a", amplifier = "eeg", cleaning = { reference = "average", bad_channels = "c1" } }
p2 = { site = "b", amplifier = "eeg", channels = ["c4", "c0", "c2"] }
[analysis]
hop_s = 0.5
bands = { theta = [4, 8], alpha = [9, 12] }
regions = { front = ["c0", "c2"], back = "c4" }
measures = "coherence"
"""
NAMES = ("measure", "source", "target", "band")
SCORES = ("value", "chance", "p", "left_out")
NOISE = np.random.default_rng(0).normal(size=(3, 640))
TWO = {"p1": (NOISE, 128), "p2": (NOISE[::-1], 128)}
INFOS = {name: mne.create_info(3, 128, "eeg") for name in TWO}
VOICE = {"p1": (np.random.default_rng(1).normal(size=40_000) / 10, 8000)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Files of different rates and lengths. A channel of p2 is flat."""
    folder = tmp_path_factory.mktemp("files")
    dyad = Dyad(seed=1, n_people=2, coupling=Coupling((9, 12)))
    for person, (name, sfreq) in enumerate([("p1", 250), ("p2", 300.3)]):
        data = dyad.brain(person, sfreq, 5).read(0, round((SECONDS + person) * sfreq))
        data[2] *= name == "p1"
        info = mne.create_info([f"c{at}" for at in range(5)], sfreq, "eeg")
        raw = mne.io.RawArray(data, info, verbose="error")
        raw.save(folder / f"{name}_raw.fif", verbose="error")
        sound = dyad.voice(person, 8000).read(0, (SECONDS + 1) * 8000)[0]
        soundfile.write(folder / f"{name}.wav", sound, 8000)
    (folder / "session.toml").write_text(SESSION)
    return folder


@pytest.fixture(scope="module")
def signals(folder):
    raws = {name: mne.io.read_raw(folder / f"{name}_raw.fif", verbose="error") for name in TWO}
    return raws, {name: soundfile.read(folder / f"{name}.wav", dtype="int16") for name in TWO}


@pytest.fixture(scope="module")
def replayed(folder):
    return dyadlink.replay(str(folder / "session.toml"))


def test_a_replay_gives_the_table_that_the_command_writes(folder, replayed, tmp_path):
    subprocess.run([*DYADLINK, "replay", folder / "session.toml", "--output", tmp_path], check=True)
    with (tmp_path / "results/synchrony.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    table = replayed.table()
    whole = (table["target_region"] == "") & (table["measure"] != "coherence")
    assert [tuple(row[key] for key in NAMES) for row in rows] == list(
        zip(*(table[key][whole] for key in NAMES), strict=True)
    )
    for ours, theirs in [("time", "time"), ("value", "plv"), ("chance", "chance"), ("p", "p")]:
        written = [float(row[theirs].replace("n/a", "nan")) for row in rows]
        np.testing.assert_allclose(table[ours][whole], written, atol=1e-4)
    assert np.isfinite(table["p"]).sum() > 100


def test_raws_and_arrays_give_the_numbers_of_a_replay(folder, signals, replayed, caplog):
    results = dyadlink.run_engine(*signals, session=dyadlink.load_session(folder / "session.toml"))
    assert results.ch_names == {"p1": ["c0", "c2", "c3", "c4"], "p2": ["c4", "c0", "c2"]}
    assert results.times_s[[0, -1]].tolist() == [4, SECONDS]
    for key, column in results.table().items():
        np.testing.assert_array_equal(column, replayed.table()[key])
    ours, theirs = (of.trf("p2", "listening") for of in (results, replayed))
    assert ours.r == theirs.r
    assert np.array_equal(ours.evokeds[0].data, theirs.evokeds[0].data)
    for of in (results, replayed):
        (note,) = of.notes
        assert "p2's analysis as flat, saturated or very noisy: c2." in note
    assert caplog.messages == results.notes


def test_blocks_of_any_size_and_order_give_the_numbers_of_a_replay(folder, signals, replayed):
    (raws, sounds) = signals
    session = dyadlink.load_session(folder / "session.toml")
    infos = {n: raw.info for n, raw in raws.items()}
    rates = dict.fromkeys(sounds, 8000)
    engine = dyadlink.Engine(infos, rates, session=session, pairs=True)
    windows = engine.push({"p1": raws["p1"].get_data()}, {"p2": sounds["p2"][0]})
    for start, stop in cuts(raws["p2"].n_times, 200, seed=1):
        block = raws["p2"].get_data()[:, start:stop]
        windows += engine.push({"p2": block}, {"p1": sounds["p1"][0][27 * start : 27 * stop]})
        block[:] = 0
    windows += engine.finish()
    assert [window.time_s for window in windows] == replayed.times_s.tolist()
    for measure in ("interbrain", "interbrain_partial", "brain_audio", "coherence"):
        names = (measure, "p1", "p2", "alpha")
        for score in SCORES:
            ours = [getattr(window.get(*names), score) for window in windows]
            np.testing.assert_allclose(ours, getattr(replayed.get(*names), score), atol=1e-4)
    names = ("interbrain", "p1", "p2", "theta")
    means = np.mean([window.pairs(*names) for window in windows], axis=0)
    np.testing.assert_allclose(means, replayed.pairs(*names), atol=1e-5)
    assert engine.trf("p1").r == pytest.approx(replayed.trf("p1").r, abs=1e-4)
    assert {window.speaking["p1"] for window in windows} == {True, False}
    with pytest.raises(dyadlink.DyadlinkError, match="has finished"):
        engine.push({"p1": np.zeros((5, 10))})


def test_coupling_shows_in_its_own_pair_and_region_whichever_way_round_it_is_asked():
    one = np.random.default_rng(2).normal(size=(3, 1280))
    other = np.tile(NOISE, 2)[[0, 1, 2, 2]]
    other[3] = one[1]
    analysis = {"hop_s": 1, "regions": {"x": "1", "y": "3"}}
    results = dyadlink.run_engine({"a": (one, 128), "b": (other, 128)}, analysis=analysis)
    pairs = results.pairs("interbrain", "a", "b", "beta")
    assert np.argwhere(pairs > 0.5).tolist() == [[1, 3]]
    assert np.array_equal(results.pairs("interbrain", "b", "a", "beta"), pairs.T)
    back = results.get("interbrain", "b", "a", "beta", source_region="y", target_region="x")
    assert back.value == pytest.approx(1, abs=1e-4)


def test_a_brain_that_follows_what_it_heard_by_125_ms_peaks_there():
    swell = np.random.default_rng(3).uniform(size=8 * 128)
    sound = np.roll(np.repeat(swell, 125), -62) * np.sin(np.arange(128_000))
    brain = (np.roll(swell, 16)[None], 128)
    voices = {"b": (np.roll(sound, -2000), 16_000)}
    heard = {"a": (sound, 16_000)}
    results = dyadlink.run_engine({"a": brain}, voices, heard, analysis={"hop_s": 1})
    lags_s, plv = results.lags("b", "a", "theta")
    assert lags_s[plv.argmax()] == 0.125


def test_what_is_annotated_as_bad_is_left_out_unless_that_is_turned_off():
    raw = mne.io.RawArray(NOISE, INFOS["p1"], verbose="error")
    raw.set_annotations(mne.Annotations(1, 3, "BAD_gap"))
    for rejects in (True, False):
        results = dyadlink.run_engine({**TWO, "p1": raw}, reject_by_annotation=rejects)
        assert set(np.isnan(results.get("interbrain", "p1", "p2", "beta").value)) == {rejects}


def test_settings_replace_single_keys_of_a_sessions(folder, signals):
    session = dyadlink.load_session(folder / "session.toml")
    engine = dyadlink.Engine(
        {name: raw.info for name, raw in signals[0].items()},
        session=session,
        analysis={"window_s": np.int64(1)},
        cleaning={"p1": {"reference": np.array(["c0"]), "line_hz": np.int64(50)}},
    )
    assert engine.ch_names["p1"] == ["c2", "c3", "c4"]
    windows = engine.push({name: raw.get_data(tmax=2.2) for name, raw in signals[0].items()})
    assert [window.time_s for window in windows] == [1, 1.5, 2]


def run(brains=None, *sounds, **options):
    return dyadlink.run_engine(TWO | (brains or {}), *sounds, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dyadlink.run_engine([NOISE, NOISE]), "brains must be a dict by participant"),
        (lambda: dyadlink.run_engine({}), "nothing to compare"),
        (lambda: dyadlink.run_engine({"p1": TWO["p1"]}), "nothing to compare"),
        (lambda: run({"p1": NOISE}), "ndarray. Give an mne.io.Raw, or (array, sfreq)"),
        (lambda: run({"p1": (NOISE.T, 128)}), 'brains["p1"] has the shape (640, 3)'),
        (lambda: run({"p1": (NOISE[0], 128)}), "(640,). Give (channels, samples)"),
        (lambda: run({"p1": (NOISE * 1j, 128)}), "real numbers, but holds complex128"),
        (lambda: run({"p1": ([[1, 2], [3]], 128)}), "differ in length"),
        (lambda: run({"p1": (NOISE, 1 / 128)}), "is 0.0078125 Hz. Give 16 to 20000 Hz"),
        (lambda: run({"p1": (NOISE, "128")}), "is no number"),
        (lambda: run({"p1": (NOISE[:, :99], 128)}), "shorter than one window of 4 s"),
        (lambda: run({}, {"p1": (np.zeros((9, 2)), 8000)}), "Give one channel of audio"),
        (lambda: run({}, {"p1": (np.zeros(0), 8000)}), 'voices["p1"] has no samples'),
        (lambda: run({}, {"p1": (np.zeros(9), 128)}), "is 128 Hz. Give 1000 to"),
        (lambda: run({}, None, {"p3": VOICE["p1"]}), 'no brain of "p3"'),
        (lambda: run(analysis={"window": 2}), 'Did you mean "window_s"?'),
        (lambda: run(analysis={"bands": {"x": (60, 80)}}), "analysis.bands.x is [60.0, 80.0]"),
        (lambda: run(cleaning={"reference": "average"}), "cleaning goes by participant"),
        (lambda: run(cleaning={"p1": {"line_hz": 5}}), "cleaning.p1.line_hz is 5"),
        (lambda: run(session="session.toml"), "what dyadlink.load_session returns"),
        (lambda: run().get("interbrian", "p1", "p2", "beta"), 'Did you mean "interbrain"?'),
        (lambda: run().get("interbrain", "p1", "p3", "beta"), "Use p1 to p2."),
        (lambda: run().get("interbrain", "p1", "p2", "gamma"), 'no band "gamma"'),
        (lambda: run().get("coherence", "p1", "p2", "beta"), "coherence is optional"),
        (lambda: run().get("interbrain", "p1", "p2", "beta", target_region="x"), "no region of p2"),
        (lambda: run().lags("p1", "p2", "beta"), "no brain_audio without speech"),
        (lambda: run().trf("p1"), "no TRF without speech"),
        (lambda: run({}, VOICE).trf("p2", "listen"), 'Did you mean "listening"?'),
        (lambda: run({}, VOICE).trf("p2", mel=True), "no mel TRF"),
        (lambda: dyadlink.Engine(TWO), 'brains["p1"] must be an mne.Info'),
        (lambda: dyadlink.Engine({"p1": mne.create_info(3, 128)}), "no good EEG or MEG channel"),
        (lambda: dyadlink.Engine(INFOS).push({"p1": NOISE.T}), "Give (3, samples)"),
        (lambda: dyadlink.Engine(INFOS).push(voices={"p1": NOISE[0]}), 'without voices["p1"]'),
        (lambda: dyadlink.Engine(INFOS).finish(), 'brains["p1"] has no samples'),
        (lambda: dyadlink.load_session(None), "Give the path"),
        (lambda: dyadlink.replay("absent.toml"), "absent.toml"),
        (lambda: dyadlink.replay(), "Give a session file, or"),
        (lambda: dyadlink.read_recording("absent"), "Give the folder that was --output"),
    ],
)
def test_bad_input_gets_a_sentence(call, words):
    with pytest.raises(dyadlink.DyadlinkError, match=re.escape(words)):
        call()


def test_every_exported_name_is_there_and_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
    for name in dyadlink.__all__:
        assert getattr(dyadlink, name).__name__ == name
        assert re.search(rf"`{name}\b", manual), name
    assert not hasattr(dyadlink, "Gridder")


def test_importing_the_package_and_a_drivers_names_loads_nothing_heavy():
    code = (
        "import sys, dyadlink; assert 'numpy' not in sys.modules;"
        "from dyadlink import Channel, DyadlinkError, Layout, Reading, load_session;"
        "assert not {'mne', 'scipy', 'pylsl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
