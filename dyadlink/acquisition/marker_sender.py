"""One outlet of a lab's program: whether it is still there."""

import contextlib
import enum
import re
import socket

import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from dyadlink.hardware.lsl.resolve import text_of

# Windows takes 2 s to report a refused connection.
ASK_S = 3.0
# An outlet's uid comes before its description, which can be long.
MAX_ANSWER_BYTES = 65_536
LOOPBACK = "127.0.0.1"


class Presence(enum.Enum):
    """What has come of asking an outlet for its description, by TCP."""

    ANSWERS = enum.auto()
    SILENT = enum.auto()  # its program stands still, or its computer cannot be reached
    CLOSED = enum.auto()


class MarkerSender:
    """An outlet that a search has found.

    LSL does not tell an outlet's address. So only one on this computer, which answers on loopback,
    can be known to have closed.
    """

    def __init__(self, stream: pylsl.StreamInfo) -> None:
        self._stream = stream
        self._header = text_of(stream.as_xml)
        self._uid = text_of(stream.uid)
        self._is_on_loopback = False
        # An inlet without recovery, which LSL tells at once of a connection's end. A bare socket
        # would not do: liblsl can crash as it closes an outlet that has an idle connection.
        self._watch: pylsl.StreamInlet | None = None

    def watch(self) -> None:
        """Prepares `has_hung_up`, which takes a wait. The outlet takes this for a reader."""
        inlet = pylsl.StreamInlet(self._stream, max_buflen=1, recover=False)
        with contextlib.suppress(LostError, LslTimeoutError):
            inlet.open_stream(ASK_S)
        self._watch = inlet

    def stop_watching(self) -> None:
        self._watch = None

    def has_hung_up(self) -> bool:
        """Returns at once whether the outlet has closed, or its connections have broken."""
        try:
            if self._watch is not None:
                self._watch.open_stream(0.0)
        except LostError:
            return True
        except LslTimeoutError:
            pass
        return False

    def look_on_loopback(self) -> None:
        """Waits to learn whether the outlet answers there. Call it while the outlet is open."""
        if not self._is_on_loopback:
            self._is_on_loopback = self._ask_on_loopback() is Presence.ANSWERS

    def ask(self) -> Presence:
        """Waits for the outlet's answer. LSL's searches cannot tell: they use UDP."""
        if self._is_on_loopback:
            return self._ask_on_loopback()
        try:
            answer = pylsl.StreamInlet(self._stream, recover=False).info(ASK_S)
        except (LostError, LslTimeoutError):  # LSL does not tell a refusal from a lost route
            return Presence.SILENT
        return Presence.ANSWERS if text_of(answer.uid) == self._uid else Presence.SILENT

    def _ask_on_loopback(self) -> Presence:
        port = int(self._field("v4data_port") or 0)
        try:
            with socket.create_connection((LOOPBACK, port), ASK_S) as connection:
                connection.sendall(b"LSL:fullinfo\r\n")
                with connection.makefile("rb") as answer:
                    description = answer.read(MAX_ANSWER_BYTES)
        except ConnectionRefusedError:
            return Presence.CLOSED
        except OSError:
            return Presence.SILENT
        # Another outlet may have its port by now.
        return Presence.ANSWERS if self._uid.encode() in description else Presence.CLOSED

    def _field(self, tag: str) -> str:
        """Returns its text, still escaped. An XML parser would refuse some of what LSL allows."""
        match = re.search(f"<{tag}>([^<]*)</{tag}>", self._header)
        return match[1] if match else ""
