"""A study's table, as people's programs save it."""

import openpyxl
import pytest

from dyadlink.analysis_offline.sources.blocks import marked_blocks
from dyadlink.analysis_offline.sources.table import ParticipantEntry, read_table
from dyadlink.errors import DyadlinkError

ROWS = [
    ["dyad", "participant", "brain", "sound_channel", "offset_s", "channels", "age"],
    ["1", "Päivi", "eeg/a.vhdr", "1", "-1.5", "Fz..Oz", "30"],
    ["1", "<b>", "eeg/b.vhdr", "2", "n/a", "", "31"],
]


def text(separator="\t", rows=ROWS):
    return "".join(separator.join(row) + "\n" for row in rows)


def expected(folder):
    one = ParticipantEntry(
        "Päivi", folder / "eeg/a.vhdr", ("Fz..Oz",), sound_channel=1, offset_s=-1.5
    )
    return {"1": [one, ParticipantEntry("<b>", folder / "eeg/b.vhdr", sound_channel=2)]}


SAVED = {
    "tabs": text().encode(),
    "Excel's UTF-8": text(",").replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel's Unicode text": text().encode("utf-16"),
    "a Finnish Excel": ("sep=;\n" + text(";").replace("-1.5", "-1,5")).encode("cp1252"),
    "a title and empty rows": ("Our study,,\n,,\n" + text(",") + ",,,,,,\n\n").encode(),
    "quotes": text(",", [[f'"{cell}"' for cell in row] for row in ROWS]).encode(),
    "spaces": text(" , ").encode(),
    "headings": text().replace("sound_channel", "Sound Channel").replace("dyad", "DYAD").encode(),
    "Windows paths": text().replace("eeg/", "eeg\\").encode(),
    "pandas": text().replace("\t2\t", "\t2.0\t").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_is_the_same_however_it_is_saved(tmp_path, how):
    (path := tmp_path / "study.csv").write_bytes(SAVED[how])
    assert read_table(path) == expected(tmp_path)


def test_a_workbook_with_numbers_as_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet()
    for row in ROWS:
        sheet.append([float(cell) if cell[-1:].isdigit() else cell for cell in row])
    book.save(tmp_path / "study.xlsx")
    assert read_table(tmp_path / "study.xlsx") == expected(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "sentence"),
    [
        ("offset_s", "ofset_s", 'Did you mean "offset_s"'),
        ("-1.5", "1,234.5", 'Line 2 of .* has offset_s "1,234.5"'),
        ("-1.5", "nan", "Give a number of seconds"),
        ("1\t<b>", "\t<b>", "Line 3 of .* has no dyad"),
        ("<b>", "päivi", "again"),
        ("b.vhdr", "a.vhdr", "give each their channels"),
        ("\t2\t", "\t0\t", "Count channels from 1"),
        ("\t31", "\t31\tmore", "more cells than the header"),
        ("brain", "file", "has no column brain"),
    ],
)
def test_a_mistake_in_it_is_named_with_its_line(tmp_path, old, new, sentence):
    (path := tmp_path / "study.tsv").write_text(text().replace(old, new), encoding="utf-8")
    with pytest.raises(DyadlinkError, match=sentence):
        read_table(path)


def test_a_paused_turn_is_one_and_a_repeated_one_is_two():
    turn = "block/food/p1=speaker/p2=listener"
    markers = [(1, turn), (5, "block/end"), (5, "protocol paused by a")]
    markers += [(9, "protocol resumed by a"), (9, turn), (12, turn)]
    blocks = marked_blocks(markers, {}, 20)
    assert [block.spans for block in blocks] == [[(1, 5), (9, 12)], [(12, 20)]]
