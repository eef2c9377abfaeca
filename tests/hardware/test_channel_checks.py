"""The names and marker texts that acquisition software sends."""

import pytest

from dyadlink.hardware.tcp.channel_checks import marker_text, split_marker_text, unique_names


def test_a_repeated_name_never_takes_one_that_another_channel_has():
    names = unique_names(["Cz", "Cz", "Cz_2", "", "Cz", "4"])
    assert names == ["Cz", "Cz_3", "Cz_2", "4", "Cz_4", "4_2"]


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("Stimulus/S  1", ("Stimulus", "S  1")),
        ("a/b/c", ("a", "b/c")),
        ("rest", ("rest", "")),
        ("New Segment/", ("New Segment/", "")),
        ("/x", ("/x", "")),
    ],
)
def test_a_marker_survives_being_split_into_type_and_value(text, parts):
    assert split_marker_text(text) == parts
    assert marker_text(*parts) == text
