"""`dyadlink save` and `stop`, and the terminal's question, against a real recorder."""

import contextlib
import os
import sys
import threading
import uuid

import numpy as np
import pytest

from dyadlink.cli.folder_prompt import start_prompt
from dyadlink.notices import Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.site.control.local import LocalCommands
from dyadlink.site.control.router import CommandRouter
from dyadlink.site.control.server import ControlServer
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.commands import run_dyadlink


class ListeningSite(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.name, self.stop = uuid.uuid4().hex, threading.Event()
        self.clock = SessionClock(is_reference=True)
        self.recorder = self.enter_context(Recorder(folder, "a", self.clock, Notices()))
        others = CommandRouter(self.name).execute
        commands = LocalCommands(self.recorder, self.clock, self.stop, others)
        self.enter_context(ControlServer(self.name, commands.execute, Notices()))

    def command(self, *arguments, code=0):
        return run_dyadlink(*arguments, "--site", self.name, code=code)


def test_before_the_start_there_is_nothing_to_save_and_stop_ends_the_site(tmp_path):
    with ListeningSite(tmp_path) as site:
        assert "not recording" in site.command("save", tmp_path / "stick", code=1)
        assert "nothing was discarded" in site.command("save", "--discard", code=1)
        assert "Give either" in site.command("save", code=1)
        assert not site.stop.is_set()
        site.command("stop")
        assert site.stop.is_set()


@pytest.mark.skipif(sys.platform == "win32", reason="Needs a pseudo-terminal")
def test_the_terminal_asks_until_a_folder_takes_the_data(tmp_path, monkeypatch):
    ours, theirs = os.openpty()
    with ListeningSite(tmp_path) as site, open(ours, "wb", 0) as keys, open(theirs) as stdin:
        site.clock.span = RunInterval(0, 0, np.inf)
        monkeypatch.setattr(sys, "stdin", stdin)
        keys.write(f"{tmp_path}/typed during the session\n".encode())
        prompt = start_prompt(site.name)
        keys.write(f"\n{tmp_path}/a.xdf/below\n'{tmp_path}/my stick' \n".encode())
        prompt.join(30)
        assert site.recorder.paths == [tmp_path / "a.xdf", tmp_path / "my stick/a_rest.xdf"]
