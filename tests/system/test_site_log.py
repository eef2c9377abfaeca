"""A real site with a planted error: one sentence on the terminal, and the traceback in its log."""

import os

import pytest

from dyadlink.notices import Code
from dyadlink.streaming.transport.keys import read_keys
from rig.lab import SIMULATED

SESSION = """
[session]
name = "alone"
[sites.a]
public_key = "{key}"
{devices}
[participants]
p1 = {{ site = "a", amplifier = "eeg" }}
"""
# Python imports this as it starts. The error comes when the session begins.
SITECUSTOMIZE = """
import sys, threading
if "run" in sys.orig_argv:
    from dyadlink.acquisition.simulated_markers import SimulatedMarkers
    def planted_error():
        raise ZeroDivisionError("planted")
    construct = SimulatedMarkers.__init__
    def planted(*arguments):
        {fault}
        construct(*arguments)
    SimulatedMarkers.__init__ = planted
"""


@pytest.mark.parametrize(
    "fault",
    ["planted_error()", "threading.Thread(target=planted_error).start()"],
    ids=["main thread", "bare thread"],
)
def test_a_sites_error_is_one_sentence_that_names_its_log(lab, fault):
    session = lab.folder / "session.toml"
    session.write_text(SESSION.format(key=lab.keys["a"].public, devices=SIMULATED))
    (lab.folder / "sitecustomize.py").write_text(SITECUSTOMIZE.format(fault=fault))
    python_path = os.pathsep.join([str(lab.folder), os.environ.get("PYTHONPATH", "")])
    site = lab.run(session, "a", 1, environment={"PYTHONPATH": python_path})
    said = site.wait_to_end(code=1, crashes=True)  # which also finds no traceback there

    path = lab.folder / "a" / "a.log"
    before_verdict, _, _ = said.partition("\nVerdict:")  # whose finding quotes the cause
    (sentence,) = (line for line in before_verdict.splitlines() if "ZeroDivisionError" in line)
    assert str(path) in sentence
    log = path.read_text("utf-8")
    assert log.count("in planted_error") == 1
    assert read_keys(lab.folder / "a.key").secret not in log
    if "Thread" in fault:
        assert f"INFO {Code.SESSION_STARTED}" in log
        assert f"FAILURE {Code.THREAD_CRASHED}" in log
