"""A BIDS export whose sidecars a person has edited and saved again."""

import shutil

import mne_bids
import numpy as np
import pytest

from dyadlink.analysis_offline.cache import fingerprint
from dyadlink.analysis_offline.sources.exports import find_export
from dyadlink.cli import export as command
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Channel, Layout
from rig.exporting import plant_odd
from rig.planted import PlantedSite, sample_times

POSITIONS = {"Fz": (0, 0.06, 0.07), "C3": (-0.065, 0, 0.06), "#4": (0.065, 0, 0.06)}
BAD_ROW = "1.25\t0.5\tBAD_cough\tn/a\tn/a\tn/a\tn/a\n"


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    channels = [Channel(name, "eeg", "volts", position) for name, position in POSITIONS.items()]
    layout = Layout(200.0, (*channels, Channel("Eye", "eog", "volts")))
    noise = np.random.default_rng(0)
    with PlantedSite(folder / "in", "a", 3) as site:
        times_s = sample_times(0, 3, 200)
        site.amplifier(layout, times_s, lambda t: noise.normal(0, 1e-5, (4, len(t))))
        site.marker(0.123456789, "go, now")
    command.export([folder / "in"], folder / "study", "bids")
    return folder / "study"


@pytest.fixture
def study(exported, tmp_path):
    return shutil.copytree(exported, tmp_path / "study [2]")


def edit(study, ending, old="", new="", encoding="utf-8"):
    """Replaces `old`, or with none appends."""
    (path,) = study.rglob(f"*{ending}")
    text = path.read_text(encoding="utf-8-sig")
    assert old in text
    path.write_bytes((text.replace(old, new) if old else text + new).encode(encoding))
    return path


def find(study):
    return find_export(next(study.rglob("export.json")))


def opened(study):
    """The participant, and the warnings that name a file of the study."""
    dyad = find(study).open(128)
    return dyad.participants["p1"], [warning for warning in dyad.warnings if str(study) in warning]


def positions(info):
    return np.array([channel["loc"][:3] for channel in info["chs"][:3]])


def saved_as(rows, separator="\t", ending="\n"):
    return "".join(separator.join(row) + ending for row in rows)


def with_decimal_commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


SAVED = {
    "as exported": lambda rows: saved_as(rows).encode(),
    "Excel's Unicode text": lambda rows: saved_as(rows, ending="\r\n").encode("utf-16"),
    "a Finnish Excel": lambda rows: saved_as(with_decimal_commas(rows), ";").encode("cp1252"),
    "R": lambda rows: saved_as([[f'"{cell}"' for cell in row] for row in rows], ",").encode(),
    "sorted": lambda rows: saved_as([rows[0], *rows[:0:-1]]).encode("utf-8-sig"),
    "columns moved": lambda rows: saved_as([row[::-1] for row in rows]).encode(),
    "capitals": lambda rows: saved_as(rows).replace("n/a", "").upper().encode(),
    "a title and empty rows": lambda rows: f"Checked\n\n{saved_as(rows)}\t\t\n\n".encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_what_was_marked_counts_however_the_tables_were_saved(study, how):
    path = edit(study, "channels.tsv", "#4\tEEG", "#4\tEMG")
    header, fz, c3, *others = path.read_text(encoding="utf-8").splitlines()
    path.write_text("\n".join([header, fz, c3.replace("good", "bad"), *others]), encoding="utf-8")
    edit(study, "events.tsv", new=BAD_ROW)
    edit(study, "_eeg.json", '"PowerLineFrequency": "n/a"', '"PowerLineFrequency": "60"', "utf-16")
    edit(study, "export.json", encoding="utf-8-sig")
    for path in study.rglob("*.tsv"):
        rows = [line.split("\t") for line in path.read_text(encoding="utf-8").splitlines()]
        path.write_bytes(SAVED[how](rows))
    participant, warnings = opened(study)
    assert participant.info.get_channel_types() == ["eeg", "eeg", "emg", "eog"]
    assert participant.info["bads"] == ["C3"]
    assert participant.info["line_freq"] == 60
    assert (1.25, 1.75) in participant.bad_spans
    assert positions(participant.info)[:2] == pytest.approx(np.array([*POSITIONS.values()])[:2])
    assert warnings == []


@pytest.mark.parametrize(
    ("ending", "old", "new", "sentence"),
    [
        ("channels.tsv", "C3\t", "C03\t", 'no row for "C3"'),
        ("channels.tsv", "C3\t", "Fz\t", 'Line 3 of .* has "Fz" again'),
        ("channels.tsv", "good", "noisy", "Line 2 of .* Give good or bad"),
        ("events.tsv", "", BAD_ROW.replace("1.25", "1250"), "Line 3 of .* not within"),
        ("events.tsv", "", BAD_ROW.replace("1.25", "n/a"), "Line 3 of .* not within"),
        ("events.tsv", "", BAD_ROW.replace("1.25", "25.Jan"), 'Line 3 of .* onset "25.Jan"'),
        ("events.tsv", "", BAD_ROW.replace("\t", " "), "Line 3 of .* onset"),
        ("events.tsv", "", BAD_ROW.replace("1.25", "#VALUE!"), "Line 3 of .* onset"),
        ("_eeg.json", '"PowerLineFrequency": "n/a"', '"PowerLineFrequency": 50,0', "not JSON"),
        ("_eeg.json", '"PowerLineFrequency": "n/a"', '"PowerLineFrequency": "EU"', "50 or 60"),
    ],
)
def test_a_mistake_that_would_change_the_result_is_refused(study, ending, old, new, sentence):
    edit(study, ending, old, new)
    with pytest.raises(DyadlinkError, match=sentence):
        opened(study)


@pytest.mark.parametrize(
    ("ending", "old", "new", "words"),
    [
        ("channels.tsv", "\tstatus\t", "\tstaus\t", "no column status"),
        ("channels.tsv", "Eye\tEOG", "Eye\tEYE", 'not analysed: "Eye"'),
        ("channels.tsv", "", "FCz\tEEG\n", 'passed over: "FCz"'),
        ("events.tsv", "", BAD_ROW.replace("BAD_", ""), '"cough" on line 3'),
        ("events.tsv", "", BAD_ROW.replace("0.5", "500"), "everything after 1.25 s"),
        ("events.tsv", "0.123", "0.223", "Blocks are taken from export.json"),
        ("events.tsv", "\n0.123", "\n#0.123", "lacks 1 marker"),
        ("coordsystem.json", '"m"', '"mm"', "electrodes.tsv, metres"),
        ("electrodes.tsv", "", "FCz\t0\t0.03\t0.09\n", 'passed over: "FCz"'),
    ],
)
def test_a_change_that_has_no_effect_or_needs_a_guess_gets_a_warning(
    study, ending, old, new, words
):
    edit(study, ending, old, new)
    participant, (warning,) = opened(study)
    assert words in warning
    assert positions(participant.info) == pytest.approx(np.array([*POSITIONS.values()]))


def test_positions_with_a_mistake_are_not_used(study):
    edit(study, "electrodes.tsv", "-0.065", "-65")
    participant, (warning,) = opened(study)
    assert warning.startswith("Line 3 of")
    assert not np.nan_to_num(positions(participant.info)).any()


def test_a_table_that_was_saved_under_another_name_is_named(study):
    path = edit(study, "channels.tsv")
    path = path.rename(path.with_suffix(".txt"))
    assert path in find(study).files
    _, (unread, missing) = opened(study)
    assert "_channels.txt is not read" in unread
    assert "has no channels.tsv" in missing


def test_an_inherited_sidecar_counts_and_a_change_in_it_empties_the_cache(study):
    edit(study, "_eeg.json").rename(study / "task-conversation_eeg.json")
    (study / "task-other_eeg.json").write_text('{"PowerLineFrequency": 60}')
    before = fingerprint(find(study).files)
    edit(study, "conversation_eeg.json", '"TaskName"', '"PowerLineFrequency": 50, "TaskName"')
    assert opened(study)[0].info["line_freq"] == 50
    assert fingerprint(find(study).files) != before


def test_a_data_file_that_was_cropped_is_refused(study):
    (path,) = study.rglob("*.eeg")
    path.write_bytes(path.read_bytes()[200 * 4 * 4 :])
    with pytest.raises(DyadlinkError, match="lasts 2 s, but 3 s were exported"):
        opened(study)


@pytest.mark.filterwarnings("ignore")
def test_positions_in_eeglabs_axes_are_turned_as_by_mne_bids(exported, tmp_path):
    study = shutil.copytree(exported, tmp_path / "study")
    edit(study, "coordsystem.json", '"CapTrak"', '"EEGLAB"')
    path = mne_bids.get_bids_path_from_fname(next(study.rglob("*.vhdr")))
    theirs = mne_bids.read_raw_bids(path, verbose="error").info
    assert positions(opened(study)[0].info) == pytest.approx(positions(theirs), abs=1e-6)
    assert positions(theirs)[0] == pytest.approx([-0.06, 0, 0.07], abs=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_an_untouched_export_with_odd_names_is_read_as_by_mne_bids(tmp_path):
    plant_odd(tmp_path / "in")
    command.export([tmp_path / "in"], study := tmp_path / "study", "bids")
    source = find(study)
    dyad = source.open(128)
    assert not [warning for warning in dyad.warnings if str(study) in warning]
    recordings = [path for path in source.files if path.suffix in (".vhdr", ".fif")]
    for participant, path in zip(dyad.participants.values(), recordings, strict=True):
        theirs = mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path), verbose="error")
        assert participant.info.ch_names == theirs.ch_names
        assert participant.info.get_channel_types() == theirs.get_channel_types()
        assert participant.info["bads"] == theirs.info["bads"]


def test_analyze_says_what_it_read_of_an_export(study):
    edit(study, "channels.tsv", "#4\tEEG", "#4\tEMG")
    (described,) = find(study).open(128).descriptions
    for part in ("brain data: 2 eeg", "#4 (emg)", "Eye (eog)", "Positions: its own"):
        assert part in described
