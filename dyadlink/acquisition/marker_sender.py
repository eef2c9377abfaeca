"""One outlet of a lab's program: how an inlet keeps to it, and whether it is still there."""

import ctypes
import enum
import re
import socket

import pylsl
from pylsl.lib import lib

from dyadlink.hardware.lsl.resolve import text_of

# Windows takes 2 s to report a refused connection.
ASK_S = 3.0
# An outlet's uid comes before its description, which can be long.
MAX_ANSWER_BYTES = 65_536
SOURCE_ID = re.compile(r"<source_id ?/>|<source_id>[^<]*</source_id>")


class Presence(enum.Enum):
    """What has come of asking an outlet for its description, by TCP."""

    ANSWERS = enum.auto()
    SILENT = enum.auto()  # its program stands still, or its computer cannot be reached
    CLOSED = enum.auto()


class MarkerSender:
    """An outlet that a search has found."""

    def __init__(self, stream: pylsl.StreamInfo) -> None:
        self._header = text_of(stream.as_xml)
        self._uid = text_of(stream.uid)

    def pinned_info(self) -> pylsl.StreamInfo:
        """Returns a description with which an inlet reconnects to this outlet, and to no other.

        Without recovery, an inlet discards what is queued when its sender closes. With it, the
        inlet also finds a restarted sender, which may then send to that inlet alone just as it is
        closed. LSL recovers by an XPath query with `source_id='...'`, to which this adds the uid.
        """
        pinned = f"<source_id>{self._field('source_id')}' and uid='{self._uid}</source_id>"
        header = SOURCE_ID.sub(lambda _: pinned, self._header, count=1)
        return pylsl.StreamInfo(handle=_from_xml(header.encode()))

    def ask(self) -> Presence:
        """Waits for the outlet's answer. LSL's searches cannot tell: they use UDP."""
        version = "v4" if self._field("v4address") else "v6"
        host = self._field(f"{version}address")
        port = int(self._field(f"{version}data_port") or 0)
        try:
            with socket.create_connection((host, port), ASK_S) as connection:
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


def _from_xml(xml: bytes) -> int:
    """Returns the handle of a new description. pylsl does not wrap this function of liblsl's."""
    create = lib.lsl_streaminfo_from_xml
    create.restype = ctypes.c_void_p
    return int(create(xml))
