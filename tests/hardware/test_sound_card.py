import itertools

import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.sound_card import choose_device

LAPTOP = [
    ("Speakers (Realtek)", "MME", 0, 2),
    ("Scarlett 4i4", "Windows WASAPI", 4, 4),
    ("Scarlett 4i4", "ASIO", 4, 4),
    ("Scarlett 4i4 Loopback", "ASIO", 2, 2),
]


def devices(rows=LAPTOP):
    keys = ("name", "host_api", "max_input_channels", "max_output_channels")
    return [dict(zip(keys, row, strict=True), index=at) for at, row in enumerate(rows)]


def test_name_and_host_api_find_the_same_card_wherever_it_is_listed():
    for rows in itertools.permutations(LAPTOP):
        chosen = choose_device(devices(rows), "scarlett 4I4", "asio", 1, 2)
        assert rows[chosen["index"]] == ("Scarlett 4i4", "ASIO", 4, 4)


def test_a_part_of_a_name_will_do_if_it_fits_one_card():
    assert choose_device(devices(), "realtek", None, 0, 2)["index"] == 0


def test_an_input_and_an_output_of_one_name_are_told_apart_by_direction():
    halves = devices([("USB Audio", "MME", 2, 0), ("USB Audio", "MME", 0, 2)])
    assert choose_device(halves, "USB Audio", None, 1, 0)["index"] == 0
    assert choose_device(halves, "USB Audio", None, 0, 2)["index"] == 1


@pytest.mark.parametrize(
    ("rows", "name", "host_api", "inputs", "sentence"),
    [
        (LAPTOP[:1], "Scarlett 4i4", None, 0, 'no audio interface "Scarlett 4i4".*Realtek'),
        ([], "Scarlett 4i4", None, 0, "this computer has none"),
        (LAPTOP, "Scarlett 4i4", "MME", 1, "no audio interface .* under MME"),
        (LAPTOP, "Scarlett 4i4", None, 1, "could be .*WASAPI.*ASIO.*host_api"),
        (LAPTOP, "Scarlett", "ASIO", 1, "could be .*Loopback"),
        (LAPTOP, "Scarlett 4i4", "ASIO", 5, "needs 5 inputs and 2 outputs"),
    ],
    ids=["unplugged", "no cards", "other host API", "two host APIs", "two cards", "too small"],
)
def test_a_card_is_never_guessed(rows, name, host_api, inputs, sentence):
    with pytest.raises(DyadlinkError, match=sentence):
        choose_device(devices(rows), name, host_api, inputs, 2)
