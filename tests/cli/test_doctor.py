"""`--version` and `doctor`, also in an installation that is broken."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import zmq

from dyadlink.cli import run_command

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]


def line(output, label):
    return re.search(rf"^  {label} +(.*)$", output, re.MULTILINE)[1]


def test_the_version_is_the_projects_and_needs_no_other_package():
    code = """if True:
        import sys
        from dyadlink.cli import run_command
        run_command(["--version"])
        print(sorted({"typer", "numpy", "pydantic", "msgspec"} & set(sys.modules)))"""
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert said == f"dyadlink {PROJECT['version']}\n[]\n"


def test_help_lists_both(capsys):
    assert run_command(["--help"]) == 0
    assert {"--version", "doctor"} <= set(capsys.readouterr().out.split())


def test_doctor_names_what_is_broken_goes_on_and_prints_no_secret(tmp_path, monkeypatch, capsys):
    (tmp_path / "sounddevice.py").write_text("raise OSError('no PortAudio here')")
    (tmp_path / "mne_lsl.py").write_text("import faulthandler; faulthandler._sigsegv()")
    (tmp_path / "lsl.cfg").write_text("[lab]\nSessionID = hush\nKnownPeers = {127.0.0.1}\n")
    (log := tmp_path / "recordings" / "pilot" / "a.log").parent.mkdir(parents=True)
    log.touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "lsl.cfg"))
    monkeypatch.setenv("SOME_PASSWORD", "hush")
    monkeypatch.setitem(sys.modules, "psutil", None)
    monkeypatch.chdir(tmp_path)

    assert run_command(["doctor"]) == 0
    said = capsys.readouterr().out
    assert line(said, "PortAudio") == "unavailable (OSError: no PortAudio here)"
    assert "crashed" in line(said, "liblsl of mne-lsl")
    assert line(said, "memory").startswith("unavailable")
    assert line(said, "libzmq") == f"{zmq.zmq_version()}, with CURVE"
    assert re.fullmatch(r"1\.\d+", line(said, "liblsl of pylsl"))
    assert line(said, "real-time priority").startswith(("allowed", "refused"))
    assert line(said, "numpy") == np.__version__
    assert line(said, "lab.knownpeers") == "{127.0.0.1}"
    for requirement in PROJECT["dependencies"]:
        assert line(said, requirement.partition(">")[0])[0].isdigit()
    assert str(log) in said
    assert "hush" not in said
