"""Output folders as labs leave them: used twice, tidied by hand, or named in a code page."""

import json
import os
import shutil
import sys

import pytest

from dyadlink import read_recording
from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.errors import DyadlinkError
from dyadlink.report.inputs import find_inputs
from rig.commands import run_dyadlink
from rig.exporting import TWO, clockwork
from rig.planted import PlantedSite, layout, sample_times
from tests.formats.make import STORED


def plant(folder, site, seconds, session_id):
    with PlantedSite(folder, site, seconds, session_id=session_id) as planted:
        planted.amplifier(layout(100, **TWO), sample_times(0, seconds, 100), clockwork)


def export(tmp_path, *arguments, code=0):
    shutil.rmtree(tmp_path / "fif", ignore_errors=True)
    return run_dyadlink("export", *arguments, "--output", tmp_path / "fif", code=code)


def test_a_false_start_is_listed_and_passed_over_unless_it_is_picked(tmp_path):
    out = tmp_path / "out"
    plant(out, "a", 2, "false")
    plant(out, "a", 9, "real")
    said = export(tmp_path, out)
    assert "2027-01-1" in said
    assert f"2 s, in {out / 'a.xdf'}" in said
    assert "Using session 2" in said
    assert "Exported 9 s" in said
    assert "Exported 2 s" in export(tmp_path, out, "--pick", 1)
    assert "no session 3" in export(tmp_path, out, "--pick", 3, code=1)
    for command in ("report", "replay"):
        assert "no session 3" in run_dyadlink(command, out, "--output", out, "--pick", 3, code=1)
    with pytest.raises(DyadlinkError, match=r"2 different sessions.* 2 s, in .* 9 s, in "):
        read_recording(out)
    study = find_study(out, lambda *_: None)
    assert [[run.name for run in source.runs] for source in study.sources] == [["a_run-2.xdf"]]
    assert "false start" in str(study)


def test_no_session_is_guessed_among_two_real_ones_or_two_sites_that_do_not_match(tmp_path):
    plant(tmp_path / "a", "a", 9, "one")
    plant(tmp_path / "b", "b", 1, "another")
    assert "--pick N" in export(tmp_path, tmp_path / "a", tmp_path / "b", code=1)
    plant(tmp_path / "a", "a", 4, "second")
    assert "--pick N" in export(tmp_path, tmp_path / "a", code=1)


@pytest.fixture
def stored(tmp_path):
    """A run of 0.1.0, whose results have no session's id."""
    return shutil.copytree(STORED / "0.1.0/a", tmp_path / "a")


def results_of(folder):
    return [results.folder.name for results in find_inputs([folder]).results]


def change(path, keys, value):
    content = inner = json.loads(path.read_text())
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = value
    path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("file", "keys", "value"),
    [
        ("synchrony.json", ["session_id"], "another"),
        ("synchrony.json", ["bands", "alpha", "edges_hz"], [8, 13]),
        ("synchrony.json", ["window_s"], 3),
        ("summary.json", ["session"], "another"),
        ("summary.json", ["seconds"], 8.5),
        ("summary.json", ["health", "streams", 0, "samples"], 1601),
    ],
)
def test_another_sessions_results_are_never_taken_whatever_their_name(stored, file, keys, value):
    assert results_of(stored) == ["results"]
    shutil.copytree(stored / "results", stored / "results-a_run-2")
    change(stored / "results" / file, keys, value)
    assert results_of(stored) == ["results-a_run-2"]
    shutil.rmtree(stored / "results-a_run-2")
    assert results_of(stored) == []


def test_only_an_id_decides_between_results_that_are_alike(stored):
    shutil.copytree(stored / "results", stored / "renamed")
    assert results_of(stored) == []
    session_id = find_inputs([stored]).runs[0].recording.started.session_id
    change(stored / "renamed/synchrony.json", ["session_id"], session_id)
    assert results_of(stored) == ["renamed"]


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems' names are always Unicode")
def test_every_command_works_in_a_folder_whose_name_is_latin_1(tmp_path):
    folder = shutil.copytree(STORED / "0.1.0/a", tmp_path / os.fsdecode(b"koe-\xe4"))
    (folder / "a.xdf").rename(folder / os.fsdecode(b"\xe4.xdf"))
    (folder / "b.xdf").touch()  # so that a note names the folder
    for kind in ("fif", "bids", "xdf"):
        output = tmp_path / os.fsdecode(kind.encode() + b"-\xe4")
        run_dyadlink("export", folder, "--format", kind, "--output", output)
    assert "koe-" in json.loads((output / "export.json").read_text())["notes"][0]
    run_dyadlink("replay", folder, "--output", folder)
    run_dyadlink("report", folder)
    assert "koe-" in (folder / "report.html").read_text()
