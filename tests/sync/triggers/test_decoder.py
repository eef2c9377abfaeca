import itertools

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dyadlink.sync.triggers.decoder import TriggerReader
from dyadlink.sync.triggers.timecode_reader import TrainReader

ALL = 2**32 - 1


def read(values, cuts=(), mask=ALL, sfreq=1000, samples=None):
    """[(sample, code)]"""
    values = np.array(values, float)
    reader = TriggerReader(sfreq, mask)
    times_s = np.array(range(len(values)) if samples is None else samples) / sfreq
    blocks = zip(np.split(values, cuts), np.split(times_s, cuts), strict=True)
    found = [trigger for block in blocks for trigger in reader.add(*block)] + reader.finish()
    return [(round(trigger.time_s * sfreq), trigger.code) for trigger in found]


def every_way_to_cut(length):
    places = range(length + 1)
    return [cuts for n in range(length + 2) for cuts in itertools.combinations(places, n)]


@pytest.mark.parametrize(
    ("values", "events"),
    [
        ([0, 16, 17, 17, 0], [(1, 17)]),  # lines that rise a sample apart
        ([0, 17, 17, 1, 0], [(1, 17)]),  # and fall so
        ([0, 1, 3, 7, 7, 0], [(1, 7)]),
        ([0, 16, 16, 17, 17], [(1, 16), (3, 17)]),
        ([0, 4, 0, 4, 0], [(1, 4), (3, 4)]),
        ([0, 1, 2, 0], [(1, 1), (2, 2)]),
        ([0, 5, 5, 0, 2, 2], [(1, 5), (4, 2)]),
        ([0, 5, 5, 2, 2], [(1, 5), (3, 2)]),
        ([3, 3, 0, 0, 8], [(4, 8)]),
        ([0, np.nan, 5, 5, 0, 2], [(5, 2)]),
        ([0, 4.9999, 5.0001, 0], [(1, 5)]),
    ],
)
def test_a_code_has_its_settled_value_and_its_first_samples_time_wherever_blocks_end(
    values, events
):
    for cuts in every_way_to_cut(len(values)):
        assert read(values, cuts) == events, cuts


def test_lines_get_half_a_millisecond_to_settle_at_a_high_rate():
    values = np.repeat([0, 16, 17, 0, 16, 17, 0], [5, 8, 100, 100, 9, 100, 5])
    assert read(values, sfreq=16_384) == [(5, 17), (213, 16), (222, 17)]


@pytest.mark.parametrize(("mask", "code"), [(ALL, 32771), (0xFFFF, 32771), (0xFF, 3)])
def test_neuromags_input_16_is_no_minus_sign(mask, code):
    for cuts in every_way_to_cut(4):
        assert read([0, -32765, -32765, 0], cuts, mask) == [(1, code)]


def test_masked_lines_neither_make_nor_split_an_event():
    assert read([0, 128, 133, 5, 133, 128, 0, 128], mask=0x7F) == [(2, 5)]


def test_a_code_that_began_in_a_gap_is_not_given_a_wrong_time():
    assert read([0, 0, 7, 7, 0, 9], samples=[0, 1, 200, 201, 202, 203]) == [(203, 9)]


@given(
    st.lists(st.sampled_from([0, 0, 1, 2, 3, 17, -32765, np.nan, np.inf, 1e300]), max_size=30),
    st.lists(st.integers(0, 30), max_size=8),
    st.sampled_from([250, 5000]),
)
def test_any_values_give_the_same_events_however_they_are_cut(values, cuts, sfreq):
    assert read(values, sorted(cuts), sfreq=sfreq) == read(values, sfreq=sfreq)


def test_skewed_codes_come_out_as_they_were_planted():
    rng = np.random.default_rng(0)
    codes = rng.integers(1, 2**16, 300)
    values = np.zeros(6020, int)
    starts = 20 * np.arange(300) + rng.integers(1, 6, 300)
    for start, code in zip(starts, codes, strict=True):
        lowest = code & -code
        values[start : start + 8] = code
        values[start] = code & rng.integers(2**16) | lowest
        values[start + 8] = code & rng.integers(2**16)
    signed = values.astype(np.uint16).view(np.int16)
    assert read(signed, range(0, 6020, 7)) == list(zip(starts, codes, strict=True))


def test_increasing_steps_are_those_of_mne():
    rng = np.random.default_rng(1)
    values = np.repeat(np.append(0, rng.integers(0, 64, 500)), rng.integers(2, 9, 501))
    raw = mne.io.RawArray(values[None], mne.create_info(["STI"], 1000, "stim"), verbose="error")
    steps = mne.find_events(raw, consecutive=True, verbose="error")
    assert read(values) == [(at, new) for at, old, new in steps.tolist() if new & ~old]
    usual = {(at, new) for at, _, new in mne.find_events(raw, verbose="error").tolist()}
    assert usual < set(read(values))


@pytest.mark.parametrize(
    ("values", "events"),
    [
        ([-1, -1, 5, -1, -1, 0, -1, 2, -1], [(2, 5), (7, 2)]),
        ([-1, 7, -1, 7, -1, 3, -1], [(1, 7), (3, 7), (5, 3)]),
        ([0, -1, 7, -1, 3, -1, 0], [(2, 7)]),
        ([0, -256, -256, -1, -1], [(1, 65280), (3, 65535)]),
    ],
)
def test_minus_one_is_no_code_unless_the_channel_has_other_negative_values(values, events):
    for cuts in every_way_to_cut(len(values)):
        assert read(values, cuts) == events, cuts


def test_a_channel_that_sends_only_changes_is_read_as_the_lines_that_it_stands_for():
    samples = np.arange(3000)
    timecode = (samples % 60 >= 30) * 128
    lines = timecode + (samples % 500 >= 400) * 5
    changes = np.where(np.diff(lines, prepend=-1) != 0, lines, -1)
    assert read(changes, (7, 430, 431), mask=0x7F) == [(at, 5) for at in range(400, 3000, 500)]
    reader = TrainReader(1000, bit=7)
    (train,) = reader.add(changes.astype(float), samples / 1000) + reader.finish()
    np.testing.assert_allclose(train.edges_s, (np.arange(30, 3000, 60) - 0.5) / 1000)
