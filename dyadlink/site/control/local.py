"""The commands that only this computer can give, and that a site takes for as long as it runs."""

import os
import threading
import urllib.parse
from pathlib import Path

from dyadlink.recording.recorder import Recorder
from dyadlink.site.control.router import CommandHandler
from dyadlink.site.control.server import ControlRequest
from dyadlink.sync.session_clock import SessionClock


class LocalCommands:
    """Runs `dyadlink save`, and passes the other commands on to `execute_other`.

    The monitor's commands do not come through here: its page may be open on another computer, and
    must not choose a path on this one.
    """

    def __init__(
        self,
        recorder: Recorder,
        clock: SessionClock,
        stop: threading.Event,
        execute_other: CommandHandler,
    ) -> None:
        self._recorder = recorder
        self._clock = clock
        self._stop = stop
        self._execute_other = execute_other

    def execute(self, request: ControlRequest) -> str:
        if request.action == "save":
            folder = Path(os.fsdecode(urllib.parse.unquote_to_bytes(request.subject)))
            rest = self._recorder.continue_in(folder)
            return f"The rest of the recording goes to {rest}."
        if request.action == "discard":
            self._recorder.discard_unsaved()
            return "What was not saved is given up, and the site ends."
        if request.action == "stop" and self._clock.span is None:
            self._stop.set()  # with its terminal closed, no Ctrl-C can reach it
            return "No session has started, so only this site stops."
        return self._execute_other(request)
