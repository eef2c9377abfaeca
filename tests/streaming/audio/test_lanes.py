"""Two sites' lanes in one process, over real ZeroMQ."""

import numpy as np

from dyadlink.config import load_session
from dyadlink.notices import Notices
from dyadlink.streaming.audio.lanes import Lanes
from dyadlink.streaming.audio.packet import Packet
from rig.lab import SIMULATED
from rig.waiting import wait_for


def test_each_block_comes_once_and_none_from_a_process_that_was_replaced(lab, monkeypatch):
    session = load_session(lab.session(SIMULATED, SIMULATED))
    came = []
    sent = []

    def lanes(site):
        return Lanes(session, site, lab.keys[site], lambda _, p, __: came.append(p[:2]), Notices())

    def send(run):
        sent.append((run, 128 * len(sent)))
        b.send(Packet(*sent[-1], 48_000, 0.0, 1 / 48_000, np.zeros((1, 128), np.float32)))

    def have_come(run, count):
        send(run)
        return sum(of == run for of, _ in came) >= count

    with lanes("a"), lanes("b") as b:
        wait_for(lambda: have_come(1, 10), "the first process's blocks")
        wait_for(lambda: have_come(2, 1), "its successor's")
        replaced = len(sent)
        for _ in range(8):
            send(1)
        wait_for(lambda: have_come(2, 20), "more of the successor's")
        # If the successor falls silent and the first goes on, it was only a second run.
        monkeypatch.setattr("dyadlink.streaming.audio.lanes.SILENT_S", 0.2)
        n_before = sum(run == 1 for run, _ in came)
        wait_for(lambda: have_come(1, n_before + 1), "the first process again", 20)
    assert len(set(came)) == len(came)
    assert not set(came) & set(sent[replaced : replaced + 8])
