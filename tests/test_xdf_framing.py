"""The walk over an XDF file's chunks, on bytes laid out by hand from the specification."""

import io

import pytest

from dyadlink.xdf_framing import walk_chunks

# Bodies of 3, 256 and 2 bytes, with lengths of 1, 4 and 8 bytes.
FILE = (
    b"XDF:" + b"\x01\x03abc" + b"\x04\x00\x01\x00\x00" + b"d" * 256 + b"\x08\x02" + bytes(7) + b"ef"
)
PLACES = [(4, 6, 9), (9, 14, 270), (270, 279, 281)]


def places(content):
    return [frame[:3] for frame in walk_chunks(io.BytesIO(content))]


def test_each_size_of_length_is_read():
    assert places(FILE) == PLACES
    assert [frame.head[:2] for frame in walk_chunks(io.BytesIO(FILE))] == [b"ab", b"dd", b"ef"]


def test_a_file_cut_anywhere_ends_at_its_last_complete_chunk():
    for size in range(len(FILE)):
        assert places(FILE[:size]) == [place for place in PLACES if place[2] <= size]


def test_zeros_after_a_power_cut_end_the_walk():
    assert places(FILE + bytes(100)) == PLACES


def test_garbage_is_an_error():
    with pytest.raises(ValueError, match="281"):
        places(FILE + b"garbage")
