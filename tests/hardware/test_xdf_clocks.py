"""XDF streams whose timestamps are not in LSL's clock, against planted true times."""

import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.registry import open_amplifier
from rig.lab_recorder import stream, write
from rig.sources import open_keys, session_of

START_S = 1700.0  # of the recorder's clock; Unix time is a million times that
SFREQ = 50
TRUE_S = np.arange(40 * SFREQ) / SFREQ
EVENTS_S = np.array([5.0, 20.0, 35.0])


def lsl(true_s, offset_s=0.0):
    """The LSL clock of a computer that drifts by 20 ppm."""
    return START_S - offset_s + true_s * (1 + 20e-6)


def unix(true_s):
    return 1.7e9 + true_s


def probes(offset_s, until_s=40):
    true_s = np.arange(5.0, until_s, 5)
    return [(lsl(at_s, offset_s), START_S + at_s - lsl(at_s, offset_s)) for at_s in true_s]


def amplifier(number, timestamps, offset_s=0.0):
    """Its one channel holds the true time."""
    header = {"channel_format": "double64", "hostname": f"pc{offset_s:g}"}
    values = TRUE_S[:, None]
    return stream(number, f"s{number}", timestamps, values, SFREQ, probes(offset_s), **header)


def events(timestamps, offset_s=0.0):
    texts = [str(number) for number in range(len(timestamps))]
    return stream(9, "cues", timestamps, texts, 0, probes(offset_s), hostname=f"pc{offset_s:g}")


def worst_error_s(source):
    (true_s,) = source.read(0, source.n_samples)
    assert abs(len(true_s) - len(TRUE_S)) <= 1
    return abs(true_s - np.arange(len(true_s)) / SFREQ)[20:-20].max()


@pytest.mark.parametrize(
    ("first", "second", "cues", "offset_s", "n_guesses", "n_remarks"),
    [
        (lsl(TRUE_S), lsl(TRUE_S, 12), lsl(EVENTS_S, 12), 12, 0, 0),
        (lsl(TRUE_S), 1000 * lsl(TRUE_S, 12), 1000 * lsl(EVENTS_S, 12), 12, 1, 0),
        (unix(TRUE_S), unix(TRUE_S), unix(EVENTS_S), 0, 2, 0),
        (1000 * unix(TRUE_S), unix(TRUE_S), 1e9 * unix(EVENTS_S), 0, 2, 0),
        (unix(TRUE_S), unix(TRUE_S), unix(EVENTS_S), 12, 2, 2),
        (TRUE_S, TRUE_S, EVENTS_S, 0, 2, 2),
        (1000 * TRUE_S, 1000 * TRUE_S, 1000 * EVENTS_S, 0, 2, 2),
        (lsl(TRUE_S) - 30, lsl(TRUE_S) - 30, lsl(EVENTS_S) - 30, 0, 2, 2),
    ],
    ids=["lsl", "lsl ms", "unix", "unix units", "unix twice", "zero", "zero ms", "overlapping"],
)
def test_streams_of_one_clock_are_aligned_and_each_guess_is_told(
    tmp_path, first, second, cues, offset_s, n_guesses, n_remarks
):
    streams = amplifier(1, first), amplifier(2, second, offset_s), events(cues, offset_s)
    path = write(tmp_path / "a.xdf", *streams)
    one, two = (open_keys(driver="file", path=path, stream=number) for number in (1, 2))
    assert worst_error_s(one) < 0.001
    assert worst_error_s(two) < 0.001
    assert [sample / SFREQ for sample, _ in one.markers] == pytest.approx(EVENTS_S, abs=0.001)
    assert len(one.interpretation.guesses) == n_guesses
    assert ["guess" in remark for remark in one.remarks] == [True] * n_remarks


@pytest.mark.parametrize(
    ("first", "second", "offset_s"),
    [
        (lsl(TRUE_S), unix(TRUE_S), 0),
        (lsl(TRUE_S), TRUE_S, 0),
        (lsl(TRUE_S), lsl(TRUE_S) - 30, 0),
        (TRUE_S, TRUE_S, 12),
        (TRUE_S, TRUE_S + 30, 0),
        (unix(TRUE_S), unix(TRUE_S) + 30, 12),
    ],
    ids=["unix", "zero", "overlapping", "two computers", "two zeros", "a wrong wall clock"],
)
def test_two_brains_in_two_clocks_are_refused_and_each_plays_alone(
    tmp_path, first, second, offset_s
):
    path = write(tmp_path / "a.xdf", amplifier(1, first), amplifier(2, second, offset_s))
    session = session_of(**{f"p{n}": {"driver": "file", "path": path, "stream": n} for n in (1, 2)})
    with pytest.raises(DyadlinkError, match=r'"s1".*"s2".*relates the two clocks'):
        open_amplifier(session, "lab", "p1")
    alone = open_keys(driver="file", path=path, stream=2)
    assert worst_error_s(alone) < 0.001
    assert "not aligned" in alone.remarks[0]


@pytest.mark.parametrize(
    ("eeg", "cues"),
    [
        (unix(TRUE_S), lsl(EVENTS_S)),
        (lsl(TRUE_S), unix(EVENTS_S)),
        (lsl(TRUE_S), EVENTS_S),
        (lsl(TRUE_S), 1000 * EVENTS_S),
    ],
    ids=["unix eeg", "unix markers", "zero", "zero ms"],
)
def test_markers_in_another_clock_are_counted_and_never_placed(tmp_path, eeg, cues):
    path = write(tmp_path / "a.xdf", amplifier(1, eeg), events(cues))
    source = open_keys(driver="file", path=path)
    assert source.markers == []
    (remark,) = source.remarks
    assert '3 markers of "cues"' in remark


def test_markers_outside_the_data_are_counted_and_the_rest_keep_their_times(tmp_path):
    cues = events(lsl(np.array([-100, -1, 20, 41, 500])))
    source = open_keys(
        driver="file", path=write(tmp_path / "a.xdf", amplifier(1, lsl(TRUE_S)), cues)
    )
    assert source.markers[2].sample / SFREQ == pytest.approx(20, abs=0.001)
    (remark,) = source.remarks
    assert '4 of the 5 markers of "cues"' in remark


def test_probes_that_end_early_do_not_make_lsl_timestamps_another_clock(tmp_path):
    eeg = stream(1, "eeg", lsl(TRUE_S), TRUE_S[:, None], SFREQ, probes(0, until_s=6))
    cues = stream(2, "cues", [lsl(38.0)], ["late"], 0, probes(0, until_s=6))
    source = open_keys(driver="file", path=write(tmp_path / "a.xdf", eeg, cues))
    assert source.markers[0].sample / SFREQ == pytest.approx(38, abs=0.001)
    assert (source.remarks, source.interpretation.guesses) == ([], [])
