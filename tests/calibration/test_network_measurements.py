"""The network's figures, on a model of TCP whose delay, jitter and loss are planted."""

import numpy as np
import pytest

from dyadlink.calibration.network import measure_network

ROUNDS = 6000
LINES = 4
ROUND_S = 0.02
# Five in every 62.5 packets on a line are not probes, and the model sends only probes.
KEEPALIVES = 1.08


def figures(delay_ms, jitter_ms, loss, stalls=0):
    rng = np.random.default_rng(1)
    sent_s = ROUND_S * np.arange(ROUNDS)[:, None] + np.zeros(LINES)
    arrived_s = sent_s + (delay_ms + rng.uniform(-jitter_ms, jitter_ms, sent_s.shape)) / 1000
    is_lost = rng.random(sent_s.shape) < loss * KEEPALIVES
    arrived_s = np.maximum.accumulate(arrived_s + is_lost * (ROUND_S + 0.0025 * delay_ms + 0.001))
    for frozen_s in rng.uniform(0, ROUNDS * ROUND_S, stalls):
        is_waiting = (frozen_s < arrived_s) & (arrived_s < frozen_s + 0.08)
        arrived_s[is_waiting] = frozen_s + 0.08 + rng.uniform(0, 0.001, is_waiting.sum())
    rounds, lines = np.indices(sent_s.shape)
    probes = np.array([rounds, lines, sent_s, arrived_s]).reshape(4, -1)
    return {figure.name: figure for figure in measure_network("a", "b", probes).metrics}


@pytest.mark.parametrize(
    ("delay_ms", "jitter_ms", "loss"), [(15, 2, 0.01), (1, 0.2, 0.01), (80, 5, 0.02), (15, 2, 0.08)]
)
def test_planted_delay_jitter_and_loss_are_found(delay_ms, jitter_ms, loss):
    found = figures(delay_ms, jitter_ms, loss)
    assert found["network_delay_ms"].value == pytest.approx(delay_ms, abs=0.05 * jitter_ms)
    assert found["network_jitter_ms"].value == pytest.approx(jitter_ms, rel=0.05)
    assert found["network_loss_percent"].value == pytest.approx(100 * loss, rel=0.15)


def test_a_computer_that_stands_still_shows_as_stalls_and_not_as_loss():
    found = figures(15, 2, 0, stalls=100)
    assert found["network_loss_percent"].value == 0
    assert found["network_stalls_percent"].value == pytest.approx(100 * 100 * 0.07 / 120, rel=0.15)


def test_a_link_that_brought_nothing_is_a_fault_and_gives_no_figure():
    found = measure_network("a", "b", np.empty((4, 0))).metrics
    assert [(figure.value, figure.is_fault) for figure in found] == [(None, True)] * 4
