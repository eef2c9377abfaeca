"""Lets in only the keys that the session file lists, and says whom it turned away.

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
# gatekeeper is gone admits nobody instead of everybody.
ENFORCE_DOMAIN = 93
# A caller who makes up keys must not fill the terminal and the recording.
MAX_NAMED = 20
# The status with which a listed key is turned away while its site is cut off.
CUT_OFF = 500


class Authenticator:
    """Answers for every listener of one context. It must exist before they bind.

    `admits(site, host)` has the last word on a key that is listed.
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
        listener.curve_server = True
        listener.curve_secretkey = secret.encode()
        listener.zap_domain = DOMAIN
        with contextlib.suppress(zmq.ZMQError):  # not every build has it; the gatekeeper suffices
            listener.set(ENFORCE_DOMAIN, 1)

    def answer(self) -> None:
        version, request, _, address, _, mechanism, *credentials = self.socket.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        if site := self.sites_by_key.get(key.decode()):
            status = 200 if self._admits(site, address.decode()) else CUT_OFF
            self.socket.send_multipart([version, request, b"%d" % status, b"", key, b""])
            return
        self.socket.send_multipart([version, request, b"400", b"Key not listed", b"", b""])
        if len(self._refused) < MAX_NAMED:
            self._refused.add(key)
            self._notices.warning(
                Code.PEER_KEY_REFUSED,
                f"A key was refused: {key.decode()}, from {address.decode()}, is not in the "
                "session file.",
                "If that is one of your sites, make it the site's public_key and start again.",
                subject=address.decode(),
            )
