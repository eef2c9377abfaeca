"""The one reader of people's tables."""

import pytest

from dyadlink.config.sheets import (
    SEPARATORS_AND_SPACES,
    find_sheet,
    parse_number,
    read_headless,
    read_sheet,
)
from dyadlink.errors import DyadlinkError

COLUMNS = ("name", "x", "y")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t.txt").write_text(text, encoding="utf-8")
        return tmp_path / "t.txt"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "name\tx\ty\nNA\t-1.5\tn/a\n",
        "name\tx\ty\nNA\t-1.5\tNaN\n",
        "My cap\n\nY;Label;X\n;NA;\N{MINUS SIGN}1,5\n;;\n",
        '# name, x, y\n"NA","-1,5",\n',
        "#name,y,x\nname,x,y\nNA,-1.5,\n",
        "name   x \t y\n  NA   -15e-1   N/A\n",
        "name,x,y\nNA,-1.5\nname,x,y\n# the end\n",
        'name,x,y,notes\nNA,-1.5,,"loose,\nand dry"\n',
    ],
)
def test_columns_are_read_by_name(saved, text):
    sheet = find_sheet(saved(text), COLUMNS, {"label": "name"}, SEPARATORS_AND_SPACES)
    [row] = sheet.rows(COLUMNS, verbatim=["name"])
    assert (row.cells["name"], sheet.number(row, "x"), sheet.number(row, "y")) == ("NA", -1.5, None)


@pytest.mark.parametrize("separator", ["\t", ";", "   "])
def test_a_table_with_no_header_keeps_its_first_line(saved, separator):
    path = saved("# cap\nFz|0|0.5\n\nCz|1|2\n".replace("|", separator))
    assert find_sheet(path, COLUMNS) is None
    lines = read_headless(path, SEPARATORS_AND_SPACES)
    assert lines == [(2, ["Fz", "0", "0.5"]), (4, ["Cz", "1", "2"])]


@pytest.mark.parametrize(
    ("text", "sentence"),
    [
        ('name,x,y,notes\nFz,1,2,"loose\nCz,1,2,\n', "Line 2 of .* opens a quote"),
        ('name\tx\ty\tnotes\nFz\t1\t2\t"\nCz\t1\t2\t"\n', "Line 2 of .* opens a quote"),
        ("name,x,y\nFz,1,5,2,5\n", "Line 2 of .* more cells"),
        ("name,x,y\n\nFz,1 cm,2\n", 'Line 3 of .* has x "1 cm"'),
        ("x,name,y\n#REF!,Fz,2\n", 'Line 2 of .* has x "#REF!"'),
        ("name,x,X\nFz,1,2\n", "the column x twice"),
        ("Fz,1,2\n", "no header"),
    ],
)
def test_what_would_lose_a_row_or_a_number_is_refused(saved, text, sentence):
    def read_x():
        sheet = read_sheet(saved(text), COLUMNS)
        return [sheet.number(row, "x") for row in sheet.rows(COLUMNS)]

    with pytest.raises(DyadlinkError, match=sentence):
        read_x()


@pytest.mark.parametrize("text", ["nan", "inf", "1e999", "1,234.5", "1_000", "1 000", ""])
def test_only_a_plain_finite_number_is_one(text):
    assert parse_number(text) is None
