"""A real site on a real terminal, in a folder whose name is not UTF-8, with a disk that fills."""

import contextlib
import os
import subprocess
import sys
import urllib.request

import pytest

import dyadlink
from dyadlink.notices import Code
from dyadlink.recording.reader import find_recordings
from dyadlink.results.matching import live_results
from rig.commands import run_dyadlink
from rig.lab import DYADLINK
from rig.waiting import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Needs Linux's terminals and names")

SESSION = """
[session]
name = "one room"
[sites.room]
public_key = "{key}"
markers = []
audio = {{ simulated = true }}
amplifiers.eeg = {{ driver = "simulated" }}
[participants]
p1 = {{ site = "room", amplifier = "eeg" }}
p2 = {{ site = "room" }}
"""
# Python imports this as it starts. A folder takes no data while it holds a file named "full".
SITECUSTOMIZE = """
import sys
if "run" in sys.orig_argv:
    from dyadlink.recording.disk.durable import DurableFile
    sync = DurableFile.sync
    def refusing(file):
        if file.path.with_name("full").exists():
            raise OSError(28, "No space left on device")
        sync(file)
    DurableFile.sync = refusing
"""


class OnTerminal(contextlib.ExitStack):
    """`dyadlink run` as the foreground job of a terminal of its own."""

    def __init__(self, lab, output):
        super().__init__()
        session = lab.folder / "session.toml"
        session.write_text(SESSION.format(key=lab.keys["a"].public))
        (lab.folder / "sitecustomize.py").write_text(SITECUSTOMIZE)
        python_path = os.pathsep.join([str(lab.folder), os.environ.get("PYTHONPATH", "")])
        command = ["setsid", "--ctty", *DYADLINK, "run", session, "--site=room", "--no-browser"]
        command += ["--key", lab.folder / "a.key", "--output", output, f"--monitor-port={lab.port}"]
        ours, theirs = os.openpty()
        os.set_blocking(ours, False)
        self.window = self.enter_context(os.fdopen(ours, "r+b", buffering=0))
        environment = os.environ | {"PYTHONPATH": python_path, "TERM": "xterm"}
        environment.pop("PYTHONUNBUFFERED", None)
        self.site = subprocess.Popen(
            command, stdin=theirs, stdout=theirs, stderr=theirs, env=environment
        )
        os.close(theirs)
        self.callback(self.site.wait)
        self.callback(self.site.kill)
        self._shown = b""

    def wait_to_show(self, text):
        def is_shown():
            self._shown += self.window.read(2**16) or b""
            return text.encode() in self._shown

        wait_for(is_shown, lambda: f"{text!r} in {self._shown.decode(errors='replace')}", 90)


def test_a_closed_terminal_and_a_full_disk_cost_no_sample(lab):
    output, stick = (lab.folder / os.fsdecode(name) for name in (b"koe-\xe4", b"tikku-\xe4"))
    with OnTerminal(lab, output) as terminal:
        terminal.wait_to_show(Code.MICROPHONE_SHARED)
        terminal.wait_to_show("recording 0:01")
        terminal.window.close()

        # The monitor's process starts only now, with no terminal left to inherit.
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(f"http://127.0.0.1:{lab.port}/api/status", timeout=60).close()
        (output / "full").touch()
        run_dyadlink("mark", "still here", "--site=room")
        run_dyadlink("stop", "--site=room")
        log = output / "room.log"
        wait_for(lambda: Code.RECORDING_UNSAVED in log.read_text(), log.read_text, 60)
        run_dyadlink("save", stick, "--site=room")
        assert terminal.site.wait(60) == 0, log.read_text()

    recording = dyadlink.read_recording(output, stick)
    assert "still here" in [marker.text for marker in recording.markers]
    assert "BAD_gap" not in recording.raw("p1").annotations.description
    voice, sfreq = recording.sound("spoken by p1")
    assert len(voice) / sfreq == pytest.approx(recording.seconds, abs=0.01)
    (run,) = find_recordings([output, stick])
    assert run.notes == []
    found = {results.folder: results.session_id for results in live_results(run)}
    parts = [output / "results", stick / "results-room_rest"]
    assert found == dict.fromkeys(parts, run.started.session_id)
