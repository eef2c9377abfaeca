import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadlink.export.dataset.timeline import Segment, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.export.dataset.triggers import find_codes
from dyadlink.recording.merge import merge_markers
from dyadlink.signals import SessionMarker


def segment(data, times_s, sfreq=1000.0):
    data = np.atleast_2d(data).astype(np.float32)
    return Segment(np.arange(len(times_s), dtype=float), times_s, sfreq, lambda a, b: data[:, a:b])


def whole(track):
    return track.read(0, track.timebase.n_samples)


def tones(times_s, hertz):
    return np.sin(2 * np.pi * np.array(hertz)[:, None] * times_s + 1)


@pytest.mark.parametrize(("sfreq", "new"), [(500.8, 1000), (1000.02, 1000), (5000, 256)])
@pytest.mark.parametrize("shares", [[0.1], [0.001, 0.1, 0.4]])
def test_tones_come_out_where_they_were_though_the_rate_wanders(sfreq, new, shares):
    counts = np.arange(round(6 * sfreq))
    times_s = counts / sfreq + 0.001 * np.sin(counts / sfreq)
    hertz = np.array(shares) * min(sfreq, new)
    track = Track(
        [segment(tones(times_s, hertz), times_s)], Timebase(1.0, new, 4 * new), len(hertz)
    )
    assert abs(whole(track) - tones(1 + np.arange(4 * new) / new, hertz)).max() < 3e-4
    assert track.gaps == []


def test_noise_comes_out_as_from_soxr():
    noise = soxr.resample(np.random.default_rng(0).normal(size=2000), 400, 1000, "VHQ")
    track = Track([segment(noise, np.arange(5000) / 1000)], Timebase(0.0, 600, 3000), 1)
    assert abs(whole(track)[0] - soxr.resample(noise, 1000, 600, "VHQ"))[100:-100].max() < 5e-4


def test_what_lies_above_the_new_nyquist_frequency_is_85_db_down():
    times_s, hertz = np.arange(4000) / 1000, [125.5, 130, 250, 260, 499]
    track = Track([segment(tones(times_s, hertz), times_s)], Timebase(1.0, 250, 500), 5)
    assert 20 * np.log10(abs(whole(track)).max()) < -85


def test_samples_that_are_in_place_already_keep_every_bit():
    data = np.random.default_rng(0).normal(5, size=(3, 900)).astype(np.float32)
    track = Track([segment(data, 86400 + np.arange(900) / 300)], Timebase(86400.0, 300, 900), 3)
    assert np.array_equal(whole(track), data)


@pytest.mark.parametrize("new", [1000, 128])
def test_an_offset_rings_neither_at_the_ends_nor_at_a_gap_across_which_it_changes(new):
    def volts(times_s):
        return np.where(times_s < 2.1, 0.2, -0.1) + 20e-6 * tones(times_s, [3, 5])

    parts = [np.arange(0.0007, 2, 1 / 500.8), np.arange(2.2, 4, 1 / 500.8)]
    track = Track([segment(volts(t), t) for t in parts], Timebase(0.0, new, 4 * new), 2)
    ((start, stop),) = track.gaps
    assert (start / new, stop / new) == pytest.approx((2, 2.2), abs=1.5 / new)
    data, times_s = whole(track), np.arange(4 * new) / new
    assert abs(np.delete(data - volts(times_s), np.s_[start:stop], axis=1)).max() < 0.2e-6
    assert abs(np.diff(data[:, start - 1 : stop + 1], 2)).max() < 1e-7


def test_the_result_does_not_depend_on_the_blocks_in_which_it_is_read():
    rng = np.random.default_rng(1)
    parts = [np.arange(0.1, 1, 1 / 499), np.array([1.1]), np.arange(1.2, 1.21, 1 / 499)]
    segments = [segment(rng.normal(size=(2, len(t))), t, 500) for t in parts]
    track = Track(segments, Timebase(0.0, 700, 1000), 2)
    singly = np.hstack([track.read(at, at + 1) for at in range(1000)])
    assert abs(singly - whole(track)).max() < 1e-5
    assert len(track.gaps) == 4


def test_a_sample_that_is_no_number_stays_one_and_does_not_spread():
    times_s = np.arange(1000) / 500
    data = tones(times_s, [2, 2, 2])
    data[0, 300], data[2] = np.inf, np.nan
    out = whole(Track([segment(data, times_s)], Timebase(0.0004, 500, 990), 3))
    assert np.isnan(out).sum(axis=1).tolist() == [1, 0, 990]
    assert np.nanmax(abs(out - tones(0.0004 + times_s[:990], [2]))) < 1e-3


def test_where_a_clock_went_back_the_earlier_samples_keep_their_place():
    times_s = np.arange(1000) / 1000
    segments = [segment(np.ones(1000), times_s), segment(np.full(1000, 2), times_s + 0.7)]
    track = Track(segments, Timebase(0.0, 1000, 1700), 1)
    assert whole(track)[0].tolist() == [1] * 1000 + [2] * 700
    assert track.gaps == [(1000, 1001)]
    assert track.unplaced_s == pytest.approx(0.3)


def test_sound_that_was_recorded_out_of_order_is_put_back_with_no_gap():
    frames = [np.arange(first, first + 100.0) for first in (0, 300, 100, 200, 400)]
    segments = [segment(part, part / 1000) for part in frames]
    track = Track(segments, Timebase(0.0, 1000, 500), 1, is_sound=True)
    assert (whole(track)[0].tolist(), track.gaps) == (list(range(500)), [])


def codes_at(values, sfreq, new, start_s=0.0):
    timebase = Timebase.spanning(start_s, len(values) / sfreq, new)
    track = Track([segment(values, np.arange(len(values)) / sfreq)], timebase, 1, (0,))
    codes = find_codes(track, (0,), lambda _: None)[0]
    return codes, codes.read(0, timebase.n_samples), whole(track)[0]


def changes(values):
    at = np.flatnonzero(np.diff(values)) + 1
    return at, np.asarray(values)[at]


PULSE = st.tuples(st.sampled_from([1, 16, 17, 255, -32765]), st.integers(1, 9), st.integers(0, 3))


@settings(max_examples=60)
@given(
    st.lists(st.lists(PULSE, min_size=1, max_size=3), min_size=1, max_size=5),
    st.sampled_from([100, 333, 999.9, 1000, 2048]),
    st.floats(0, 0.001),
)
def test_every_code_survives_in_order_and_each_burst_begins_on_its_nearest_sample(
    bursts, new, start_s
):
    values, begins = [0] * 100, []
    for burst in bursts:
        begins.append(len(values))
        for code, width, pause in burst:
            values += [code] * width + [0] * pause
        values += [0] * 100
    codes, out, _ = codes_at(values, 1000, new, start_s)
    (was_at, was), (at, now) = changes(values), changes(out)
    assert now.tolist() == was.tolist()
    first = np.isin(was_at, begins)
    assert abs(at[first] - (was_at[first] / 1000 - start_s) * new).max() <= 0.5001
    assert codes.lost == 0


def test_a_pulse_is_cut_short_rather_than_delay_the_next():
    codes, out, _ = codes_at([0] * 40 + [5] * 39 + [0] + [5] * 40 + [0] * 40, 1000, 100)
    assert out.tolist() == [0] * 4 + [5] * 3 + [0] + [5] * 4 + [0] * 4
    assert codes.moved == 0


def test_codes_that_cannot_fit_are_counted_and_delay_nothing_after_them():
    codes, out, _ = codes_at([0, 1] * 500 + [0] * 200 + [7] + [0] * 999, 1000, 100)
    assert 880 < codes.lost < 900
    assert np.flatnonzero(out == 7).tolist() == [120]


def test_a_channel_that_never_rests_is_neither_delayed_nor_interpolated():
    codes, _, held = codes_at(np.arange(1000), 1000, 300)
    assert codes.is_too_busy
    assert held.tolist() == np.rint(np.arange(300) / 0.3).tolist()


def test_markers_are_taken_once_from_the_sites_that_have_them():
    twice, late = SessionMarker(1.0, "x", "a", "keys"), SessionMarker(2.0, "y", "b", "keys")
    shared = [
        SessionMarker(3.0 + at / 1e4, "z", site, "lab", "one") for at, site in enumerate("ab")
    ]
    merged = merge_markers([[twice, twice, shared[0]], [twice, late, shared[1], twice]])
    assert merged == [twice, twice, shared[0], late]
