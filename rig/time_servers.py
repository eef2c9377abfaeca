"""NTP servers on loopback: the real chronyd, and one that answers as a test tells it to."""

import contextlib
import getpass
import os
import shutil
import socket
import struct
import subprocess
import tempfile
import time
from pathlib import Path

from dyadlink.notices import Notices
from dyadlink.runtime.threads import Worker
from rig.waiting import wait_for

CHRONYD = shutil.which("chronyd", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
NEEDS_CHRONYD = "Needs chronyd (Debian: chrony)."
UNIX_S = 2_208_988_800


@contextlib.contextmanager
def chronyd(is_synchronised=True, address="127.0.0.1", prefix=()):
    """Serves this computer's wall clock, without setting it or asking anyone. Yields its port."""
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "chrony.conf")
        log = Path(folder, "log")
        lines = [f"port {port}", f"bindaddress {address}", "allow", "cmdport 0", "bindcmdaddress /"]
        lines += [f"pidfile {folder}/pid", "local stratum 3" if is_synchronised else ""]
        config.write_text("\n".join(lines) + "\n")
        command = [*prefix, CHRONYD, "-4", "-x", "-d", "-U", "-u", getpass.getuser(), "-f", config]
        with log.open("w") as said, subprocess.Popen(command, stdout=said, stderr=said) as process:
            try:
                wait_for(lambda: _listens(process.pid, port), log.read_text, 20)
                yield port
            finally:
                process.terminate()


def _listens(pid, port):
    return f":{port:04X} " in Path(f"/proc/{pid}/net/udp").read_text()


class ScriptedServer:
    """Its packets are built from RFC 5905, not by ntplib. `faults` replace fields of the reply."""

    def __init__(self, ahead_s=0.0, **faults):
        self.faults = faults
        self.requests = []
        self._offset_s = time.time() - time.monotonic() + ahead_s + UNIX_S

    def __enter__(self):
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(0.02)
        self.port = self._socket.getsockname()[1]
        self._failures = Notices()
        self._stack = contextlib.ExitStack()
        self._stack.enter_context(self._socket)
        self._stack.enter_context(Worker("server", self._answer, self._failures))
        return self

    def __exit__(self, *_):
        self._stack.close()
        assert not self._failures.active()

    def _answer(self):
        try:
            request, client = self._socket.recvfrom(256)
        except TimeoutError:
            return
        self.requests.append(request)
        timestamp = int((time.monotonic() + self._offset_s) % 2**32 * 2**32)
        good = {"leap": 0, "mode": 4, "stratum": 2, "dispersion_s": 0, "code": b"GPS\0", "size": 48}
        good |= {"origin": int.from_bytes(request[40:48]), "received": timestamp, "held_s": 0}
        reply = good | self.faults
        packet = struct.pack(
            "!BBbbII4sQQQQ",
            *(reply["leap"] << 6 | 4 << 3 | reply["mode"], reply["stratum"], 6, -20, 0),
            *(int(reply["dispersion_s"] * 2**16), reply["code"], timestamp, reply["origin"]),
            *(reply["received"], reply.get("sent", timestamp + int(reply["held_s"] * 2**32))),
        )
        if reply["size"]:
            self._socket.sendto(packet[: reply["size"]], client)
