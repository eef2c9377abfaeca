import pylsl

from dyadlink.runtime.clock import now


def test_our_clock_is_lsls():
    before_s = pylsl.local_clock()
    ours_s = now()
    after_s = pylsl.local_clock()
    assert before_s - 1e-6 <= ours_s <= after_s + 1e-6
