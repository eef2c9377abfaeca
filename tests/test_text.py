"""Names and lists in words."""

import pytest

from dyadlink.text import counted, join_names


@pytest.mark.parametrize(
    ("names", "limit", "expected"),
    [
        ([], None, ""),
        (["Cz"], None, "Cz"),
        (["Cz", "Pz"], None, "Cz and Pz"),
        (["Cz", "Pz", "Oz"], None, "Cz, Pz and Oz"),
        (["Cz", "Pz", "Oz"], 3, "Cz, Pz and Oz"),
        (["Cz", "Pz", "Oz", "Fz"], 2, "Cz, Pz and 2 more"),
        (["Cz", "Pz"], 1, "Cz and 1 more"),
    ],
)
def test_a_list_reads_as_in_a_sentence(names, limit, expected):
    assert join_names(iter(names), limit) == expected


def test_only_a_count_of_one_is_singular():
    assert [counted(n, "gap") for n in (0, 1, 1200)] == ["0 gaps", "1 gap", "1,200 gaps"]
