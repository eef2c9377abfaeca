"""The programs in examples/ run as they are, and find what is planted in them."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from rig.waiting import wait_for
from rig.windows import planted
from tests.results.test_publisher import Site

EXAMPLES = Path(__file__).parents[1] / "examples"


def printed_numbers(name, capsys):
    """For each line."""
    runpy.run_path(str(EXAMPLES / name))
    lines = capsys.readouterr().out.splitlines()
    return [[float(n) for n in re.findall(r"(?<= )\d+\.?\d*|nan", line)] for line in lines]


@pytest.mark.slow
def test_offline_finds_the_coupled_band_and_the_response(capsys):
    alpha, beta, (r, latency_ms) = printed_numbers("offline.py", capsys)
    assert alpha[-1] > 80
    assert beta[-1] < 20
    assert r > 0.1
    assert latency_ms == pytest.approx(125, abs=16)


def test_block_by_block_finds_the_shared_source_once_it_is_there(capsys):
    lines = printed_numbers("block_by_block.py", capsys)
    (before, chance, _), (after, _, p) = lines[24][-3:], lines[-1][-3:]
    assert before == pytest.approx(chance, abs=0.05)
    assert after > 0.6
    assert p <= 0.05


def test_neurofeedback_shows_the_excess_over_chance_and_says_when_values_stop(tmp_path):
    site, log, value = Site(), tmp_path / "shown.txt", "interbrain p1 p2 theta"
    expected = f"{planted(value) - planted(value, 'chance'):+.2f}"
    command = [sys.executable, EXAMPLES / "neurofeedback.py", site.name, value]
    with site.publisher, log.open("w") as file, subprocess.Popen(command, stdout=file) as program:
        try:
            wait_for(lambda: site.publish() or expected in log.read_text(), "the bar")
            wait_for(lambda: log.read_text().endswith("no value\n"), "the end of the bar")
        finally:
            program.kill()
