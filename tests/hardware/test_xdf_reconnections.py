"""XDF streams that reconnect, begin late or hold nothing are read as that."""

import numpy as np
import pytest

from dyadlink.hardware.registry import source_description
from dyadlink.replaying.plain_files import session_from_files
from rig.lab_recorder import stream, write
from rig.sources import open_keys


def part(number, name, start_s, stop_s, **header):
    """Its values are the time."""
    times_s = np.arange(100 * start_s, 100 * stop_s) / 100
    offsets = [(900 + start_s, 0), (900 + stop_s, 0)]
    header = {"source_id": name, "uid": number} | header
    return stream(number, name, 900 + times_s, times_s[:, None], 100, offsets, **header)


def played(path, wanted):
    source = open_keys(driver="file", path=path, stream=wanted)
    return source, source.read(0, source.n_samples)[0]


@pytest.mark.parametrize("wanted", ["A", 4])
def test_a_headset_that_reconnects_is_one_person_with_gaps(tmp_path, wanted):
    parts = [part(1, "A", 9, 12), part(2, "B", 0, 12), part(3, "A", 5, 8), part(4, "A", 0, 3)]
    path = write(tmp_path / "a.xdf", *parts, stream(5, "cues", [910], ["go"], 0, [(900, 0)]))
    assert len(session_from_files([path])[0].participants) == 2
    source, values = played(path, wanted)
    assert np.flatnonzero(np.isnan(values)).tolist() == [*range(300, 500), *range(800, 900)]
    assert np.nanmax(abs(values - np.arange(1200) / 100)) < 1e-3
    assert source.markers == [(pytest.approx(1000), "go")]
    assert "streams 4, 3 and 1" in source.interpretation.guesses[0]
    assert np.isfinite(played(path, 3)[1]).sum() == 300


@pytest.mark.parametrize(
    ("start_s", "header"),
    [
        (2, {}),
        (5, {"source_id": "other"}),
        (5, {"hostname": "other"}),
        (5, {"channel_format": "double64"}),
        (5, {"desc": "<channels><channel><label>Cz</label></channel></channels>"}),
    ],
)
def test_streams_that_overlap_or_differ_stay_two_people(tmp_path, start_s, header):
    path = write(tmp_path / "a.xdf", part(1, "A", 0, 3), part(2, "A", start_s, 8, **header))
    assert len(session_from_files([path])[0].participants) == 2


def test_a_late_stream_an_empty_one_and_lost_letters_are_named(tmp_path):
    cues = stream(4, "cues", [909], ["H?ren"], 0, [(900, 0)]).replace(b"H?ren", b"H\xf6ren")
    streams = [part(1, "A", 0, 12), part(2, "B", 8, 12), part(3, "C", 0, 0), cues]
    path = write(tmp_path / "a.xdf", *streams)
    early, late = (played(path, name)[0] for name in "AB")
    assert (early.interpretation.late_s, late.interpretation.late_s) == (0, pytest.approx(8))
    assert "begins 8.0 s after" in source_description(late)
    letters, empty = early.remarks
    assert "not UTF-8" in letters
    assert '"C" is empty' in empty
