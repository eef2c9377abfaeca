"""Names and lists in words."""

import pytest

from dyadlink.text import counted, join_names, percent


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


def test_a_percentage_has_no_exponent_and_only_the_whole_is_100():
    shares = [1, 0.999, 0.73, 0.0996, 3 / 37, 0.00625, 1e-7, 0]
    expected = ["100", "99", "73", "10", "8.1", "0.62", "under 0.01", "0"]
    assert [percent(share) for share in shares] == [f"{text} %" for text in expected]
