import sys

import numpy as np
import pytest

from rig import hosts
from rig.outside_amplifier import signal
from rig.sources import open_keys
from rig.waiting import wait_for

FIND_ALL = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
from dyadlink.config import amplifiers
from dyadlink.hardware.lsl.driver import LslDevice
tables = [amplifiers.LslAmplifier(driver="lsl", name=name) for name in sys.argv[1:]]
found = ThreadPoolExecutor(5).map(LslDevice, tables, [threading.Event()] * 5)
print([amplifier.layout.sfreq for amplifier in found])
"""


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (3, 0, 4, 2, 1)])
def test_five_streams_in_separate_processes_are_all_found_on_loopback(lab, order):
    for number in order:
        lab.amplifier(f"it's {number}", 100 + number)
    said = lab.start(
        [sys.executable, "-c", FIND_ALL, *(f"it's {n}" for n in range(5))]
    ).wait_to_end()
    assert "[100.0, 101.0, 102.0, 103.0, 104.0]" in said


def test_they_are_found_with_lsls_own_defaults_on_a_host_that_has_only_loopback(lab):
    if missing := hosts.what_is_missing():
        pytest.skip(missing)
    (lab.folder / "defaults.cfg").write_text("[log]\nlevel = -2\n")
    with hosts.lone_host() as host:
        options = {"host": host, "environment": {"LSLAPICFG": str(lab.folder / "defaults.cfg")}}
        for number in (2, 4, 0, 1, 3):
            lab.amplifier(f"n{number}", 100 + number, **options)
        finder = lab.start(
            [sys.executable, "-c", FIND_ALL, *(f"n{n}" for n in range(5))], **options
        )
        assert "[100.0, 101.0, 102.0, 103.0, 104.0]" in finder.wait_to_end()


def test_microvolts_arrive_as_volts_under_their_names(lab):
    lab.amplifier("units", 250)
    amplifier = open_keys(driver="lsl", name="units")
    block = wait_for(amplifier.poll, "samples")
    amplifier.close()
    described = [
        (channel.name, channel.type, channel.unit) for channel in amplifier.layout.channels
    ]
    assert described[0] == ("E1", "eeg", "volts")
    assert described[-1] == ("counter", "misc", "none")
    np.testing.assert_allclose(block.data[:4], signal(block.times_s, 4).T * 1e-6, atol=1e-10)
