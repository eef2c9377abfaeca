"""One outlet of a lab's program: how an inlet keeps to it, and whether it is still there."""

import ctypes
import enum
import re
import socket

import pylsl
from pylsl.lib import lib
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
    can be pinned, and can be known to have closed.
    """

    def __init__(self, stream: pylsl.StreamInfo) -> None:
        self._stream = stream
        self._header = text_of(stream.as_xml)
        self._uid = text_of(stream.uid)
        self._is_on_loopback = False

    def pin(self) -> pylsl.StreamInfo | None:
        """Returns a description with which an inlet reconnects to this outlet, and to no other.

        Without recovery, an inlet discards what is queued when its sender closes. With it, the
        inlet also finds a restarted sender, which may then send to that inlet alone just as it is
        closed. LSL recovers by an XPath query with `source_id='...'`, to which this adds the uid.

        It waits for the outlet, and returns None if that does not answer on loopback.
        """
        if self._ask_on_loopback() is not Presence.ANSWERS:
            return None
        self._is_on_loopback = True
        source_id = f"{self._field('source_id')}' and uid='{self._uid}"
        header = _with_field(self._header, "source_id", source_id)
        header = _with_field(header, "v4address", LOOPBACK)
        return pylsl.StreamInfo(handle=_from_xml(header.encode()))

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


def _with_field(header: str, tag: str, text: str) -> str:
    element = f"<{tag}>{text}</{tag}>"
    return re.sub(f"<{tag} ?/>|<{tag}>[^<]*</{tag}>", lambda _: element, header, count=1)


def _from_xml(xml: bytes) -> int:
    """Returns the handle of a new description. pylsl does not wrap this function of liblsl's."""
    create = lib.lsl_streaminfo_from_xml
    create.restype = ctypes.c_void_p
    return int(create(xml))
