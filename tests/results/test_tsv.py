"""How a table's cells are spelled."""

import csv

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dyadlink.results.tsv import TableFile, Verbatim, format_row, unescape


def test_each_kind_of_value_has_its_spelling(tmp_path):
    table = TableFile(tmp_path / "t.tsv", ["a", "b", "c"])
    table.add([(-0.25, np.float32(0.5), np.nan), (-3, np.int64(-4), np.True_)])
    table.add([("-O2", Verbatim("-0.2"), 'say "a"')])
    table.close()
    assert (tmp_path / "t.tsv").read_text().splitlines() == [
        "a\tb\tc",
        "-0.250000\t0.500000\tn/a",
        "-3\t-4\ttrue",
        '\'-O2\t-0.2\t"say ""a"""',
    ]
    assert format_row([1.5e-13, 2], ".7g") == "1.5e-13\t2"


@given(st.lists(st.text("ab '\"=+-@\t\r\n"), min_size=2))
def test_any_text_is_read_back_and_is_no_formula(texts):
    (cells,) = csv.reader([format_row(texts)], delimiter="\t")
    assert [unescape(cell) for cell in cells] == texts
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in cells)
