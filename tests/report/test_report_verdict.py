"""The verdict as `report` and `export` give it, on real EEG and speech."""

import json

import pytest

from dyadlink.cli.export import export
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import align
from dyadlink.notices import Code, Notice, Severity
from dyadlink.recording.reader import find_recordings
from rig.page import report
from rig.planted import PlantedSite, sample_times
from rig.real_dyad import SECONDS, during, plant_site, real_voice

FIELDS = {"code", "severity", "participant", "site", "start", "end", "text"}
ONE_LAB = """
[session]
name = "planted"
[sites.a]
audio = { device = "card" }
[participants]
p1 = { site = "a", microphone = 1, earphones = [1] }
p2 = { site = "a", microphone = 2, earphones = [2] }
[audio]
added_delay_ms = 200
"""


def test_a_dead_cap_leads_the_page_and_export_says_the_same(data, tmp_path, capsys):
    def dead_from_8_s(eeg, times_s):
        eeg[:, times_s >= 8] = 0

    trivial = Notice(Code.AUDIO_PRIORITY_REFUSED, Severity.WARNING, "No real-time priority.")
    plant_site(data, tmp_path / "a", "a", spoil_eeg=dead_from_8_s, notices=[(-1, trivial)])
    plant_site(data, tmp_path / "b", "b")
    folders = [tmp_path / "a", tmp_path / "b"]
    page = report(tmp_path / "report.html", *folders, replay=False)
    by_report = capsys.readouterr().out.splitlines()

    stored = json.loads((tmp_path / "report.json").read_text())
    assert (stored["format_version"], stored["verdict"]) == (1, "unusable")
    (finding,) = stored["findings"]
    assert set(finding) >= FIELDS
    assert (finding["code"], finding["participant"], finding["site"]) == ("flat", "p1", "a")
    assert (finding["start"], finding["end"]) == pytest.approx((8, SECONDS), abs=0.1)
    assert page.text.index(finding["text"]) < page.text.index("The operators were shown")
    assert page.text.count(trivial.text) == 1  # in its table, and not in the summary
    assert page.after("p1", "EEG or MEG")[0][2:] == ["8.0", "27 %"]
    assert page.after("p2", "EEG or MEG")[0][2:] == ["30.0", "100 %"]
    (flat,) = page.after("p1", "Not usable: BAD_flat")
    assert [float(cell) for cell in flat] == pytest.approx([8, SECONDS - 8], abs=0.1)
    assert page.after("p1", "Markers")[0][2:] == ["30.0", "100 %"]

    export(folders, tmp_path / "out")
    by_export = capsys.readouterr().out.splitlines()
    at = by_report.index("Verdict: unusable")
    assert finding["text"] in by_report[at + 1]
    assert set(by_report[at : at + 2]) <= set(by_export)
    assert json.loads((tmp_path / "out/export.json").read_text())["assessment"] == stored


def test_a_passing_fault_of_a_channel_and_lost_markers_are_not_shown_as_whole(data, tmp_path):
    def one_dead_for_4_s(eeg, times_s):
        eeg[2, during(times_s, (10, 14))] = 0

    gone = Notice(Code.MARKER_STREAM_MISSING, Severity.ALARM, "No stream.", subject="cues")
    plant_site(data, tmp_path / "a", "a", spoil_eeg=one_dead_for_4_s, notices=[(20, gone)])
    plant_site(data, tmp_path / "b", "b")
    page = report(tmp_path / "report.html", tmp_path / "a", tmp_path / "b", replay=False)
    ((participant, channel, _, onset, seconds),) = (row for row in page.rows if "BAD_flat" in row)
    assert participant == "p1"
    assert (float(onset), float(seconds)) == pytest.approx((10, 4), abs=1)
    assert f"Channels of p1 that were bad for a while: {channel} (" in page.text
    assert "At a, at 20.0 s: No stream." in page.text
    assert "100 %" not in page.after("p1", "Markers")[0]


def test_the_added_delay_of_one_lab_is_told(data, tmp_path):
    with PlantedSite(tmp_path / "a", "a", 10, session=ONE_LAB) as site:
        for name, file in (("p1", "reader-male.flac"), ("p2", "reader-female.flac")):
            voice = real_voice(data / "speech" / file)
            for track in (f"spoken by {name}", f"heard by {name}"):
                times_s = [sample_times(0, 10, 4000)]
                site.sound(track, 4000, times_s, lambda at_s, v=voice: v[(4000 * at_s).astype(int)])
    page = report(tmp_path / "report.html", tmp_path / "a", replay=False)
    assert "with 200 ms of added delay throughout" in page.text
    assert "no delay" not in page.text
    stored = json.loads((tmp_path / "report.json").read_text())
    assert stored["verdict"] == "usable"
    assert [finding["code"] for finding in stored["findings"]] == ["added_delay"]


def test_a_failure_that_only_the_summary_tells_of_lowers_the_verdict(data, tmp_path):
    paths = [plant_site(data, tmp_path / site, site) for site in "ab"]
    (results := tmp_path / "b/results").mkdir()
    described = {"window_s": 4, "hop_s": 0.5, "bands": {}, "session_id": "id", "site": "b"}
    summary = {"session": "planted", "seconds": SECONDS, "health": {"site": "b", "complete": False}}
    for name, content in (("synchrony.json", described), ("summary.json", summary)):
        (results / name).write_text(json.dumps({"format_version": 1, **content}))
    assessment = align(find_recordings(paths), place_codes=False).assessment
    assert assessment.verdict == "check"
    assert [(one.code, one.site) for one in assessment.findings] == [("site_failed", "b")]


def test_a_json_file_of_the_pages_name_is_never_overwritten(tmp_path):
    (tmp_path / "calibration.json").write_text("mine")
    with pytest.raises(DyadlinkError, match="nothing is ever overwritten"):
        report(tmp_path / "calibration.html", tmp_path)
    assert (tmp_path / "calibration.json").read_text() == "mine"
