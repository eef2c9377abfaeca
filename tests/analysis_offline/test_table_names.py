"""Names, sheets and formulas in a study's table that could be taken for nothing."""

import re
import shutil
import zipfile

import numpy as np
import openpyxl
import pytest

from dyadlink.analysis_offline.sources.repeats import repeated_data
from dyadlink.analysis_offline.sources.table import ParticipantEntry, read_table
from dyadlink.errors import DyadlinkError
from rig.vendor_files import brainvision

HEADER = ["dyad", "participant", "brain", "offset_s", "note"]


def read(path):
    """Returns the participants by dyad, and the warnings."""
    warnings = []
    dyads = read_table(path, warnings.append)
    return {name: [one.participant for one in rows] for name, rows in dyads.items()}, warnings


def as_text(folder, rows):
    (folder / "study.csv").write_text("\n".join([",".join(HEADER), *rows]))
    return folder / "study.csv"


def as_workbook(folder, *sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets, 1):
        sheet = book.create_sheet(f"take {number}")
        for row in [HEADER, *rows]:
            sheet.append(row)
    book.save(folder / "study.xlsx")
    return folder / "study.xlsx"


@pytest.mark.parametrize(
    ("rows", "dyads", "n_warnings"),
    [
        (["#1,A,a.edf", "#1,B,", "# a note", "#2,A,b.edf"], {"#1": ["A", "B"], "#2": ["A"]}, 0),
        (['"#1","A","a.edf"', "2,A,b.edf"], {"#1": ["A"], "2": ["A"]}, 0),
        (['#"1","A","a.edf"', '"2","A","b.edf"'], {"2": ["A"]}, 1),
        (['"#Li, Wu",A,a.edf', "2,A,b.edf"], {"2": ["A"]}, 1),
        (["NA,A,a.edf", "NA,Na,b.edf", "NA,NA,NA,NA"], {"NA": ["A", "Na"]}, 0),
    ],
)
def test_a_name_is_not_taken_for_a_comment_or_an_empty_cell(tmp_path, rows, dyads, n_warnings):
    found, warnings = read(as_text(tmp_path, rows))
    assert found == dyads
    assert len(warnings) == n_warnings


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["1,P1,a.edf", "NA,P2,b.edf", "2,P3,c.edf", "NA,P4,d.edf"], "may stand for an empty"),
        (["1,n/a,a.edf"], "n/a counts as empty"),
    ],
)
def test_a_missing_name_is_refused_with_that_cause(tmp_path, rows, cause):
    with pytest.raises(DyadlinkError, match=cause):
        read(as_text(tmp_path, rows))


def test_a_second_sheet_with_the_same_columns_is_named(tmp_path):
    first = [["#1", "A", "a.edf"]]
    assert read(as_workbook(tmp_path, first)) == ({"#1": ["A"]}, [])
    _, (warning,) = read(as_workbook(tmp_path, first, [["2", "A", "a.edf"]]))
    assert 'only the sheet "take 1" is read, and not "take 2"' in warning


def with_formula(folder, stored):
    """`stored` is the XML after the cell's name. The column note has a formula with no value."""
    path = as_workbook(folder, [["1", "A", "a.edf", "=1+1", "=2+2"]])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            edited = re.sub('<c r="D2".*?</c>', f'<c r="D2"{stored}</c>', text)
            archive.writestr(name, edited if stored else text)
    return path


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (None, "Line 2 .* offset_s that was never computed"),
        ("><f>1+1</f><v>0</v>", "never computed"),
        (' t="e"><f>Z9</f><v>#REF!</v>', 'offset_s "#REF!"'),
    ],
)
def test_a_formula_with_no_value_is_refused(tmp_path, stored, cause):
    with pytest.raises(DyadlinkError, match=cause):
        read(with_formula(tmp_path, stored))


@pytest.mark.parametrize(
    ("stored", "offset_s"), [("><f>1+1</f><v>2</v>", 2), (' t="str"><f>""</f><v></v>', None)]
)
def test_a_formula_that_was_computed_gives_its_value(tmp_path, stored, offset_s):
    assert read_table(with_formula(tmp_path, stored))["1"][0].offset_s == offset_s


def test_a_recording_that_was_copied_under_another_name_is_found(tmp_path):
    rng = np.random.default_rng(0)
    brains = [brainvision(tmp_path, stem, rng.normal(size=(2, 2000))) for stem in "abc"]
    dyads = {brain.stem: [ParticipantEntry("A", brain)] for brain in brains}
    shutil.copyfile(tmp_path / "a.eeg", tmp_path / "c.eeg")
    (warning,) = repeated_data(dyads)
    assert warning.startswith("c: A has")
    assert f'dyad "a" has in {brains[0]}' in warning
