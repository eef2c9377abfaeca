"""What each release stored still opens whole. `make.py` wrote it, and knows what is in it."""

import json
import shutil

import numpy as np
import pytest
import pyxdf

import dyadlink
from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.config import load_session, parse_session
from dyadlink.notices import Code
from dyadlink.recording.events import NoticeEvent
from dyadlink.recording.reader import find_recordings
from dyadlink.results.reader import StoredResults
from dyadlink.site.measured_delays import apply_calibration
from dyadlink.streaming.transport.keys import read_keys
from rig.commands import run_dyadlink
from rig.lab import read_summary, read_table
from tests.formats.make import MARKER, SECONDS, SFREQ, STORED, brain, sound

BRAIN = brain(np.arange(SECONDS * SFREQ) / SFREQ)
INNER = slice(100, -100)


@pytest.fixture(params=sorted(folder.name for folder in STORED.iterdir()))
def stored(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / "stored")


def test_a_recording_gives_its_brains_sound_and_markers(stored):
    recording = dyadlink.read_recording(stored / "a", stored / "b")
    for name in ("p1", "p2"):
        np.testing.assert_allclose(recording.raw(name).get_data(), BRAIN, atol=1e-8)
    voice, sfreq = recording.sound("spoken by p1")
    np.testing.assert_allclose(voice, sound(np.arange(SECONDS * sfreq) / sfreq), atol=1e-3)
    assert [(round(m.time_s, 3), m.text) for m in recording.markers] == [(1.0, MARKER)]


def test_notices_from_before_there_were_codes_keep_their_words_and_are_unknown():
    for recording in find_recordings([STORED / "0.1.0" / site for site in "ab"]):
        events = [event for _, event in recording.events(NoticeEvent)]
        assert len(events) >= 2
        for event in events:
            notice = event.notice(recording.site, ["a", "b"])
            assert (notice.code, notice.is_problem) == (Code.UNKNOWN, event.is_problem)
            assert notice.message
            assert event.text in (notice.message, f"At {notice.site}: {notice.message}")


def test_one_sites_recording_has_the_others_copy_and_reports_on_it(stored):
    raw = dyadlink.read_recording(stored / "a").raw("p2")
    np.testing.assert_allclose(raw.get_data()[:, INNER], BRAIN[:, INNER], atol=1e-7)
    run_dyadlink("report", stored / "a")
    assert "eeg at b (file)" in (stored / "a/report.html").read_text()


def test_a_recording_replays_to_its_stored_results_and_is_reported(stored, lab):
    run_dyadlink("replay", stored / "a", "--output", lab.folder / "again")
    then, now = read_table(stored / "a/results"), read_table(lab.folder / "again/results")
    assert np.nanmax(then["interbrain", "p1", "p2", "alpha"][1]) > 0.4
    for key, values in then.items():
        np.testing.assert_allclose(now[key], values, atol=1e-4)
    run_dyadlink("report", stored / "a", stored / "b")
    assert "&lt;rest&gt;" in (stored / "a/report.html").read_text()
    signals = json.loads((stored / "a/report.json").read_text())["signals"]
    assert [one["participant"] for one in signals if one["signal"] == "brain"] == ["p1", "p2"]


def test_results_are_read_and_their_trf_starts_another_run(stored):
    results = StoredResults(stored / "a/results")
    assert results.summary is not None
    assert len(list(results.windows(0.5))) == 15
    assert not results.notes

    run_dyadlink(
        "export", stored / "a", stored / "b", "--format", "fif", "--output", stored / "new"
    )
    text = (stored / "session.toml").read_text().replace("voice.wav", "new/spoken-by-p1.wav")
    text = text.replace('"a_raw', '"new/p1_raw').replace('"b_raw', '"new/p2_raw')
    (stored / "next.toml").write_text(f'{text}\n[analysis.trf]\nstart_from = "a/results"\n')
    run_dyadlink("replay", stored / "next.toml", "--output", stored / "next")
    assert "'had_start': True" in str(read_summary(stored / "next/results"))


@pytest.mark.parametrize("kind", ["fif", "bids"])
def test_an_export_opens_as_a_study(stored, kind):
    (source,) = find_study(stored / kind, lambda *_: None).sources
    dyad = source.open(SFREQ)
    for person in dyad.participants.values():
        np.testing.assert_allclose(person.track.read(0, BRAIN.shape[1]), BRAIN, atol=1e-8)
    assert [block.label.roles for block in dyad.blocks] == [{"p1": "speaker", "p2": "listener"}]


def test_the_key_is_the_one_that_the_session_file_lists(stored):
    (stored / "a.key").chmod(0o600)
    listed = load_session(stored / "session.toml").sites["a"].public_key
    assert read_keys(stored / "a.key").public == listed


def test_a_calibration_gives_the_delay_that_was_hidden_in_it(stored):
    text = """
    [session]
    name = "later"
    [sites.espoo]
    calibration = "calibration.json"
    amplifiers.eeg = { driver = "simulated", sfreq = 1000 }
    [participants]
    p1 = { site = "espoo", amplifier = "eeg" }
    """
    session, _ = apply_calibration(parse_session(text, stored / "later.toml"), "espoo")
    assert session.sites["espoo"].amplifiers["eeg"].delay_ms == pytest.approx(23, abs=0.1)


def test_an_export_as_xdf_opens_in_pyxdf(stored):
    streams = pyxdf.load_xdf(stored / "xdf/test.xdf", [{"name": "p1"}])[0]
    np.testing.assert_allclose(streams[0]["time_series"].T, BRAIN, atol=1e-8)
