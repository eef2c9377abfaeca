import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadlink.sync.triggers.timecode_reader import TrainReader
from rig.trigger_channels import (
    START_S,
    TO_UNIX_S,
    other_codes,
    read_their_way,
    sample,
    write,
    write_their_way,
)

UNIX_MS = 1_334_567_890_000


def read(values, timestamps_s, sfreq=1000, bit=None, cuts=()):
    reader = TrainReader(sfreq, bit)
    values = values.astype(np.float32)
    pieces = zip(np.split(values, cuts), np.split(timestamps_s, cuts), strict=True)
    return [train for piece in pieces for train in reader.add(*piece)] + reader.finish()


@pytest.mark.parametrize("sfreq", [250, 600.615, 1000, 5000])
@pytest.mark.parametrize(("site_number", "pulse_s"), [(None, None), (21, 0.008)])
def test_videomegs_rules_read_every_train_after_the_first(sfreq, site_number, pulse_s):
    _, changes_s = write(65, sfreq, site_number)
    levels, timestamps_s = sample(changes_s, 65, sfreq, pulse_s=pulse_s)
    found = read_their_way(levels, sfreq)
    named_ms = np.array(list(found.values()))
    assert np.abs(named_ms - (1_797_841_620_000 + 10_000 * np.arange(6))).max() <= 1
    late_ms = (timestamps_s[list(found)] + TO_UNIX_S) * 1000 - named_ms
    assert -0.5 < late_ms.min() <= late_ms.max() < 0.5 + 1000 / sfreq


def test_the_log_has_every_edge_as_it_really_came():
    (train,), changes_s = write(10, late={20: 0.004})
    assert len(train.edges_s) == 44
    assert np.all(np.abs(train.edges_s - changes_s[::2]) <= np.array(train.took_s) / 2)
    assert np.diff(changes_s)[::2] == pytest.approx(0.015, abs=0.001)


def test_a_train_that_begins_late_names_the_moment_at_which_it_did():
    _, changes_s = write(15, late={88: 0.137})
    assert list(read_their_way(sample(changes_s, 15)[0], 1000).values()) == [1_797_841_620_137]


def test_stalls_never_make_a_reader_believe_a_wrong_time():
    rng = np.random.default_rng(1)
    n_read = 0
    for seed in range(150):
        late = {int(n): rng.uniform(0, 0.035) for n in rng.integers(89, 176, 2)}
        levels, _ = sample(write(15, late=late, seed=seed)[1], 15)
        for named_ms in read_their_way(levels, 1000).values():
            assert abs(named_ms - 1_797_841_620_000) <= 1
            n_read += 1
    assert 5 < n_read < 100


@pytest.mark.parametrize("step_s", [-3600.7, 4.6, 6.2])
def test_a_corrected_unix_time_leaves_the_silence_that_readers_need(step_s):
    trains, changes_s = write(40, unix_s=lambda s: s + TO_UNIX_S + step_s * (s > START_S + 4))
    found = read_their_way(sample(changes_s, 45)[0], 1000)
    assert len(found) == len(trains) - 1 >= 2
    assert all(named_ms % 10_000 <= 1 for named_ms in found.values())


@pytest.mark.parametrize("site_number", [None, 0, 19, 31])
@pytest.mark.parametrize("sfreq", [250, 1000])
def test_trains_made_their_way_are_read_with_the_first_and_the_site_number(site_number, sfreq):
    changes_s = np.concatenate(
        [write_their_way(UNIX_MS + 10_000 * n, START_S + 0.1 + 10 * n, site_number) for n in (0, 1)]
    )
    trains = read(*sample(changes_s, 14, sfreq), sfreq)
    assert [t.code for t in trains] == [(UNIX_MS, site_number), (UNIX_MS + 10_000, site_number)]
    edges_s = np.concatenate([train.edges_s for train in trains])
    assert np.abs(edges_s - changes_s[::2]).max() <= 0.5001 / sfreq


@pytest.mark.parametrize("bit", [0, 6, 15])
def test_it_is_found_among_other_codes_in_a_signed_sti101(bit):
    levels, timestamps_s = sample(write_their_way(UNIX_MS, START_S + 1, 3), 6)
    word = levels << bit | other_codes(len(levels), 0xFFFF ^ 1 << bit)
    signed = word.astype(np.uint16).view(np.int16)
    assert signed.min() < 0
    whole = [train for train in read(signed, timestamps_s) if train.code]
    assert (whole[0].bit, whole[0].code) == (bit, (UNIX_MS, 3))
    assert [train.code for train in read(signed, timestamps_s, bit=bit)] == [(UNIX_MS, 3)]


@settings(max_examples=25)
@given(st.lists(st.integers(0, 4000), max_size=300).map(sorted))
def test_block_boundaries_change_nothing(cuts):
    levels, timestamps_s = sample(write_their_way(UNIX_MS, START_S + 0.5), 4)
    word = levels << 2 | other_codes(len(levels), 0b11)
    whole, cut = (
        [(t.bit, t.edges_s.tolist(), t.code) for t in read(word, timestamps_s, cuts=at)]
        for at in ([], cuts)
    )
    assert cut == whole
    assert (UNIX_MS, None) in [code for _, _, code in cut]


@pytest.mark.parametrize("site_number", [None, 9])
def test_no_lost_or_stray_pulse_gives_a_wrong_time(site_number):
    changes_s = write_their_way(UNIX_MS, START_S + 0.5, site_number)
    for at in range(0, len(changes_s), 2):
        lost = np.delete(changes_s, [at, at + 1])
        stray = np.sort([*changes_s, *(changes_s[at + 1] + [0.005, 0.009])])
        for damaged in (lost, stray):
            assert [train.code for train in read(*sample(damaged, 4))] == [None]


def test_an_edge_in_a_gap_or_beside_a_nan_is_not_given_a_time():
    changes_s = write_their_way(UNIX_MS, START_S + 0.5)
    levels, timestamps_s = sample(changes_s, 4)
    values = np.where(np.abs(timestamps_s - changes_s[20]) < 0.004, np.nan, levels)
    kept = np.abs(timestamps_s - changes_s[40]) > 0.004
    (train,) = read(values[kept], timestamps_s[kept])
    assert train.edges_s == pytest.approx(np.delete(changes_s[::2], [10, 20]), abs=0.0005)
