"""Admits only the keys that the session file lists, and reports those that it refuses.

CURVE by itself admits anyone who knows the listener's public key. The answer to each handshake
comes from here, by ZeroMQ's authentication protocol (ZAP, RFC 27).
"""

import contextlib
from collections.abc import Callable, Mapping

import zmq
from zmq.utils import z85

from dyadlink.notices import Code, Notices

DOMAIN = b"dyadlink"
# ZMQ_ZAP_ENFORCE_DOMAIN, which pyzmq names only in draft builds. With it, a listener whose
# authenticator is gone admits nobody instead of everybody.
ENFORCE_DOMAIN = 93
# A client that makes up keys must not fill the terminal and the recording.
MAX_NAMED = 20
# ZAP's status codes. The last is for a listed key, while its site is blocked.
ADMITTED = 200
NOT_LISTED = 400
BLOCKED = 500


class Authenticator:
    """The ZAP handler for every listener of one context. It must exist before they bind.

    `admits(site, host)` can still refuse a key that is listed. Call `answer` when `socket` has a
    message.
    """

    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        keys: Mapping[str, str],
        admits: Callable[[str, str], bool],
        notices: Notices,
    ) -> None:
        self.sites_by_key = {key: name for name, key in keys.items()}
        self._admits = admits
        self._notices = notices
        self._refused: set[bytes] = set()
        self.socket = context.socket(zmq.REP)
        self.socket.linger = 0
        self.socket.bind("inproc://zeromq.zap.01")

    def guard(self, listener: "zmq.Socket[bytes]", secret: str) -> None:
        """Makes a listener encrypt, and ask this authenticator. Call it before binding."""
        listener.curve_server = True
        listener.curve_secretkey = secret.encode()
        listener.zap_domain = DOMAIN
        with contextlib.suppress(zmq.ZMQError):  # not every build has it; it is only a second guard
            listener.set(ENFORCE_DOMAIN, 1)

    def answer(self) -> None:
        """Answers one handshake. The key becomes the "User-Id" of that connection's frames."""
        version, request, _, address, _, mechanism, *credentials = self.socket.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        host = address.decode()
        site = self.sites_by_key.get(key.decode())
        if site:
            status = ADMITTED if self._admits(site, host) else BLOCKED
            self.socket.send_multipart([version, request, b"%d" % status, b"", key, b""])
        else:
            reply = [version, request, b"%d" % NOT_LISTED, b"Key not listed", b"", b""]
            self.socket.send_multipart(reply)
            self._report_refusal(key, host)

    def _report_refusal(self, key: bytes, host: str) -> None:
        if len(self._refused) >= MAX_NAMED:
            return
        self._refused.add(key)
        self._notices.warning(
            Code.PEER_KEY_REFUSED,
            f"A key was refused: {key.decode()}, from {host}, is not in the session file.",
            "If that is one of your sites, make it the site's public_key and start again.",
            subject=host,
        )
