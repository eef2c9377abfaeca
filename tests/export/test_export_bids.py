"""The BIDS export, as the BIDS validator judges it and MNE-BIDS reads it."""

import contextlib
import csv
import datetime
import json
import os
import subprocess
import sys
from urllib.parse import unquote

import mne
import mne_bids
import numpy as np
import pytest
import soundfile

from dyadlink.cli import export as command
from dyadlink.errors import DyadlinkError
from dyadlink.export.formats import fif
from dyadlink.export.formats.bids import export as bids
from dyadlink.export.formats.bids import study as study_files
from dyadlink.export.formats.bids.tables import add_rows
from dyadlink.signals import Layout, channels_of
from rig.exporting import (
    CODES,
    ODD_CHANNELS,
    ODD_NAMES,
    ODD_TEXTS,
    TWO,
    clockwork,
    errors_ms,
    plant_dyad,
    plant_odd,
    spans,
)
from rig.planted import SESSION, UNIX_S, PlantedSite, layout, sample_times

VENDORS = ["sample_audvis_trunc_raw_sss.fif", "test_move_anon_erm_raw.fif", "test.sqd", "test.bdf"]
VENDORS += ["test_raw.set", "test.vhdr"]
PLAYED = SESSION.replace('"lsl", name = "left"', '"file", path = "gone.fif"')


def export(source, root, **options):
    command.export([source], root, "bids", **options)


def read(root, subject, session, **more):
    path = mne_bids.BIDSPath(subject, session, "conversation", root=root, **more)
    return mne_bids.read_raw_bids(path, verbose="error")


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def contents(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def plant_one(folder, session_id="id"):
    with PlantedSite(folder, "a", 1, session_id=session_id) as site:
        site.amplifier(layout(500, **TWO), sample_times(0, 1, 500), clockwork)
    return folder


def validator_errors(root):
    """The real validator, with no leave to use the network."""
    package = pytest.importorskip("bids_validator_deno")
    script = os.path.join(os.path.dirname(package.__file__), "bids-validator.js")
    deno = [sys.executable, "-m", "deno", "run", "--allow-read", "--allow-env", "--allow-sys"]
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(root.parent / "deno")}
    done = subprocess.run(
        [*deno, script, root, "--format", "json"], capture_output=True, env=environment, check=False
    )
    assert done.stdout, done.stderr
    issues = json.loads(done.stdout)["issues"]["issues"]
    return [(i["code"], i.get("location"), i) for i in issues if i["severity"] == "error"]


def test_a_dyad_of_meg_and_eeg_reads_back_with_the_planted_values_and_times(tmp_path):
    plant_dyad(tmp_path / "in")
    export(tmp_path / "in", root := tmp_path / "study", line_freq=60)
    meg, eeg = (read(root, name, "planted") for name in ("p1", "p2"))
    for raw in (meg, eeg):
        assert raw.info["meas_date"] == datetime.datetime.fromtimestamp(UNIX_S, datetime.UTC)
        assert (raw.info["sfreq"], raw.n_times) == (1000, 12_000)
        assert np.nanmax(abs(errors_ms(raw))) < 0.1
        assert np.hypot(*raw.get_data(["Sin", "Cos"])[:, 1000]) == pytest.approx(1e-5, rel=1e-3)
        assert spans(raw, "go")[:, 0] == pytest.approx([3.2104], abs=1e-4)
        assert raw.info["bads"] == ["Dead"]
        (codes,) = raw.get_data("STI")
        assert codes[1:][(np.diff(codes) != 0) & (codes[1:] != 0)].tolist() == CODES
    assert meg.get_channel_types() == ["mag", "grad", "mag", "stim"]
    assert eeg.get_channel_types() == ["eeg", "eeg", "eeg", "stim"]
    assert (meg.info["line_freq"], eeg.info["line_freq"]) == (60, 50)
    assert len(meg.annotations) == 1
    np.testing.assert_allclose(spans(eeg, "BAD_gap"), [[5, 5.2], [8, 9]], atol=0.005)
    places = eeg.get_montage().get_positions()["ch_pos"]
    np.testing.assert_allclose([places["Cos"], places["Dead"]], [[0.01, 0, 0.09], [0.02, 0, 0.09]])

    (events,) = root.glob("sub-p2/*/eeg/*_events.tsv")
    sound, sfreq = soundfile.read(root / "stimuli" / table(events)[0]["stim_file"])
    np.testing.assert_allclose(sound[800:8000], np.sin(np.arange(800, 8000) / 80), atol=0.01)
    assert (sfreq, len(sound)) == (8000, 96_000)
    sources = root / "sourcedata/dyadlink/ses-planted"
    runs = json.loads((sources / "export.json").read_bytes())["recordings"]
    assert [run["site"] for run in runs] == ["a", "b", "b"]
    assert runs[1]["calibration"]["amplifier_delays_ms"] == {"eeg": 0.0}
    assert runs[0]["software"]["dyadlink"]
    assert (sources / "b.toml").read_text() == runs[1]["session_file"]
    assert (sources / "b_calibration.json").read_text("utf-8") == '{"whole": "ä"}'
    assert "line_hz = 50" in runs[1]["session_file"]


def test_names_and_markers_stay_text_and_wide_codes_stay_whole(tmp_path):
    plant_odd(tmp_path / "in")
    export(tmp_path / "in", root := tmp_path / "study")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "study"]
    for name, label in zip(ODD_NAMES, ["p1n2", "P1", "participant"], strict=True):
        (scans,) = root.glob(f"sub-{label}/*/*_scans.tsv")
        assert unquote(table(scans)[0]["participant"]) == name
        raw = read(root, label, "planted")
        assert [unquote(text) for text in raw.annotations.description] == ODD_TEXTS
    (events,) = root.glob("sub-P1/*/eeg/*_events.tsv")
    sounds = {root / "stimuli" / row["stim_file"] for row in table(events)[:3]}
    assert sounds == set(root.glob("stimuli/ses-planted/*.wav"))
    eeg = read(root, "p1n2", "planted")
    assert [unquote(name) for name in eeg.ch_names[:-2]] == ODD_CHANNELS
    assert [unquote(name) for name in raw.ch_names[:-1]] == ODD_CHANNELS
    low, high = eeg.get_data(["STI", "STI high"])
    assert set(low + 2**24 * high) == set(raw.get_data("STI")[0]) == {0, -3, 2**30 + 1}
    for path in root.rglob("*.tsv"):
        lines = path.read_text(encoding="utf-8").splitlines()
        assert len({line.count("\t") for line in lines}) == 1
        assert not [c for line in lines for c in line.split("\t") if c[0] in '=+@"' or c == "-A1"]
    alone = mne.io.read_raw_brainvision(eeg.filenames[0].with_suffix(".vhdr"), verbose="error")
    assert [unquote(text[8:]) for text in alone.annotations.description] == ODD_TEXTS
    assert alone.annotations.onset == pytest.approx(eeg.annotations.onset, abs=0.001)


@pytest.mark.slow
def test_the_validator_accepts_a_study_of_every_kind_of_session(tmp_path, data, monkeypatch):
    root = tmp_path / "study"
    plant_dyad(tmp_path / "dyad")
    plant_odd(tmp_path / "odd", session_id="odd")
    for folder in ("dyad", "odd"):
        export(tmp_path / folder, root)
    for at, file in enumerate(VENDORS):
        options = {"allow_maxshield": "yes"} if file.endswith("fif") else {}
        source = mne.io.read_raw(data / "vendor" / file, **options, verbose="error")
        sfreq, values = source.info["sfreq"], source.get_data(stop=200)
        with PlantedSite(tmp_path / file, "a", 200 / sfreq, 0, PLAYED, session_id=file) as site:
            site.played(Layout(sfreq, channels_of(source.info)), values, source.info)
        export(tmp_path / file, root, subject=[f"p1={at}"], session=f"v{at}")
        raw = read(root, f"{at}", f"v{at}")
        np.testing.assert_allclose(raw.get_data(), values, rtol=3e-7)
        assert (raw.ch_names, raw.info["bads"]) == (source.ch_names, source.info["bads"])
        for row in mne.pick_types(source.info, meg=True, eeg=True):
            places = (np.nan_to_num(one.info["chs"][row]["loc"][:3]) for one in (raw, source))
            np.testing.assert_allclose(*places, atol=1e-7)

    monkeypatch.setattr(fif, "SPLIT_SIZE", 2_400_000)
    with PlantedSite(tmp_path / "long", "a", 400, session_id="long") as site:
        meg = layout(500, Sin="mag", Cos="mag")
        site.amplifier(meg, sample_times(0, 400, 500), clockwork, chunk_s=10)
    export(tmp_path / "long", root, subject=["p1=sub-p1"], session="long")
    raw = read(root, "p1", "long", split="01")
    assert (len(raw.filenames), raw.n_times) == (2, 200_000)

    # One planted fault shows that the validator looks, and must be all that it finds.
    (root / "sub-p1/stray.txt").write_text("not BIDS")
    errors = validator_errors(root)
    assert [error[:2] for error in errors] == [("NOT_INCLUDED", "/sub-p1/stray.txt")], errors


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("ending", "last"), [("\n", "\n"), ("\r\n", ""), ("\r", "\r\t\r")])
def test_rows_are_added_to_a_table_in_the_form_that_it_was_saved(tmp_path, encoding, ending, last):
    kept = f'"participant_id"\tnote{ending}sub-1\tvasenkätinen'
    (path := tmp_path / "participants.tsv").write_bytes((kept + last).encode(encoding))
    with contextlib.ExitStack() as undo:
        add_rows(path, "participant_id", ["sub-1", "sub-2"], undo)
        assert path.read_bytes().decode(encoding) == f"{kept}{last or ending}sub-2\tn/a{ending}"
    assert path.read_bytes() == (kept + last).encode(encoding)


@pytest.mark.parametrize(
    "text", ["\nParticipant_ID\tage\nSub-1\t30\n", "participant_id\tage\nsub-1 30\n"]
)
def test_someone_who_was_typed_into_a_table_is_not_added_again(tmp_path, text):
    (path := tmp_path / "participants.tsv").write_bytes(text.encode())
    with contextlib.ExitStack() as undo:
        add_rows(path, "participant_id", ["sub-1", "sub-2"], undo)
        assert path.read_bytes().decode() == f"{text}sub-2\tn/a\n"


def test_a_second_session_joins_the_study_and_changes_nothing_in_it(tmp_path, capsys):
    encoding = "utf-16"
    export(plant_one(tmp_path / "one"), root := tmp_path / "study")
    kept = "participant_id\tnote\r\nsub-p1\tvasenkätinen"
    (root / "participants.tsv").write_bytes(kept.encode(encoding))
    before = contents(root)
    export(plant_one(tmp_path / "two", "two"), root)
    assert "is taken for someone else" in " ".join("".join(capsys.readouterr()).split())
    export(plant_one(tmp_path / "three", "three"), root, subject=["p1=P1"], session="again")
    after = contents(root)
    assert [path.name for path in before if before[path] != after[path]] == ["participants.tsv"]
    assert (
        after[root / "participants.tsv"].decode(encoding) == f"{kept}\r\nsub-p1plantedn2\tn/a\r\n"
    )
    assert sorted(path.relative_to(root).as_posix() for path in root.glob("sub-*/*")) == [
        "sub-p1/ses-again",
        "sub-p1/ses-planted",
        "sub-p1plantedn2/ses-plantedn2",
    ]


def test_what_is_refused_or_fails_leaves_the_study_as_it_was(tmp_path, monkeypatch):
    export(one := plant_one(tmp_path / "one"), root := tmp_path / "study")
    two, before = plant_one(tmp_path / "two", "two"), contents(root)
    for source, output, options, sentence in [
        (one, root, {}, "already, as ses-planted"),
        (two, root, {"session": "PLANTED"}, "Give another --session"),
        (two, root, {"subject": ["p3=7"]}, "not in this session"),
        (two, tmp_path, {}, "no BIDS data set"),
    ]:
        with pytest.raises(DyadlinkError, match=sentence):
            export(source, output, **options)

    for module, step in [(bids, "write_brainvision"), (study_files, "add_rows")]:

        def then_fail(*arguments, do=getattr(module, step)):  # noqa: B008
            do(*arguments)
            raise OSError(28, "No space")

        with monkeypatch.context() as patch:
            patch.setattr(module, step, then_fail)
            with pytest.raises(DyadlinkError, match="No space"):
                export(two, root)
        assert contents(root) == before

    (root / "participants.tsv").write_text("participant_id;age\nsub-p1;30\n")
    with pytest.raises(DyadlinkError, match="with tabs between"):
        export(two, root)


def test_a_crashed_site_exports_alone(tmp_path):
    plant_dyad(tmp_path / "in")
    export(tmp_path / "in/b.xdf", root := tmp_path / "study")
    assert table(root / "participants.tsv") == [{"participant_id": "sub-p2"}]
    raw = read(root, "p2", "planted")
    assert raw.times[-1] == pytest.approx(8, abs=0.01)
    assert np.nanmax(abs(errors_ms(raw))) < 0.1
