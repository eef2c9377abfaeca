"""Real liblsl, in a process of its own, with a sender that closes."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dyadlink.runtime.lsl_settings import quiet_settings

SCRIPT = """
import sys, pylsl
from dyadlink.runtime.lsl_settings import lsl_settings_path, silence_liblsl
if sys.argv[1] == "True":
    silence_liblsl()
outlet = pylsl.StreamOutlet(pylsl.StreamInfo("ends", "Markers", 1, 0, "string", "ends"))
print(outlet.get_info().session_id(), flush=True)
if outlet.get_info().session_id() in lsl_settings_path().read_text().partition("SessionID")[2]:
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "ends", timeout=30)[0])
    inlet.open_stream(30)
    outlet.wait_for_consumers(30)
    del outlet
    inlet.pull_sample(0.5)
"""


@pytest.mark.parametrize("is_silenced", [False, True])
def test_liblsl_prints_nothing_when_a_sender_closes_and_the_labs_settings_hold(is_silenced):
    command = [sys.executable, "-c", SCRIPT, str(is_silenced)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    session_id = re.search(r"SessionID = (\w+)", Path(os.environ["LSLAPICFG"]).read_text())[1]
    assert done.stdout.strip() == session_id
    assert (done.stderr == "") == is_silenced, done.stderr


@pytest.mark.parametrize("log", ["level = 2", "level = -1\nfile = lsl.log"])
def test_a_lab_that_asks_for_liblsls_log_gets_it(log):
    assert quiet_settings(f"[log]\n{log}\n") is None
