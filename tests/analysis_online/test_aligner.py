import numpy as np

from dyadlink.analysis_online.aligner import Aligner
from dyadlink.signals import ENVELOPE, GridBlock
from rig.engine_driver import A, B

START = 1003
START_S = START / 128


def aligner():
    return Aligner({A: ENVELOPE * 2, B: ENVELOPE}, START, hop=16)


def counter(who, start, stop):
    """Each point holds its own distance from the start."""
    return GridBlock(who, START + start, np.tile(np.arange(start, stop), (2 if who == A else 1, 1)))


def taken(pairing, elapsed_s):
    hops = list(pairing.drain(pairing.due(START_S + elapsed_s)))
    return [np.concatenate([[], *(hop[who][-1] for hop in hops)]) for who in (A, B)]


def test_blocks_of_any_size_and_order_are_paired_by_their_place():
    pairing = aligner()
    for block in [(B, 50, 70), (A, 7, 64), (B, -20, 31), (A, 0, 7), (B, 31, 50), (A, 0, 7)]:
        pairing.add(counter(*block))
    assert np.array_equal(taken(pairing, 0.6), [np.arange(64)] * 2)


def test_a_signal_that_is_1_9_s_late_is_waited_for():
    pairing = aligner()
    pairing.add(counter(A, 0, 240))
    assert len(taken(pairing, 1.9)[0]) == 0
    pairing.add(counter(B, 0, 240))
    assert np.array_equal(taken(pairing, 1.9), [np.arange(240)] * 2)


def test_a_dead_signal_is_nan_and_returns_in_its_right_place():
    pairing = aligner()
    pairing.add(counter(A, 0, 640))
    pairing.add(counter(B, 0, 100))
    assert pairing.late(START_S + 5) == [B]
    one, other = taken(pairing, 5)
    assert np.array_equal(other, np.where(one < 100, one, np.nan), equal_nan=True)
    assert len(one) == 640

    pairing.add(counter(A, 640, 768))
    pairing.add(counter(B, 100, 660))
    pairing.add(counter(B, 700, 768))
    assert pairing.late(START_S + 6) == []
    one, other = taken(pairing, 6)
    assert np.array_equal(one, np.arange(640, 768))
    assert np.array_equal(other, np.where((one < 660) | (one >= 700), one, np.nan), equal_nan=True)


def test_time_goes_on_2_s_behind_when_every_signal_is_dead():
    values = np.array(taken(aligner(), 10))
    assert values.shape == (2, 8 * 128)
    assert np.isnan(values).all()


def test_a_block_from_an_hour_ahead_does_not_hide_that_its_signal_is_dead():
    pairing = aligner()
    pairing.add(counter(A, 0, 640))
    pairing.add(counter(B, 3600 * 128, 3601 * 128))
    assert pairing.late(START_S + 5) == [B]
