"""Encrypts what crosses a relay from site to site, since CURVE ends at the relay.

A sealed frame is a NaCl box between the two sites' own keys.
"""

import os

from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey
from zmq.utils import z85

from dyadlink.streaming.transport.keys import KeyPair

# Both directions share one key. So that a frame cannot be handed back to its sender as the other
# site's, its nonce begins with this much of the sender's public key.
SENDER_BYTES = 8


class RelayCipher:
    def __init__(self, ours: KeyPair, their_public: str) -> None:
        self._box = Box(PrivateKey(z85.decode(ours.secret)), PublicKey(z85.decode(their_public)))
        self._ours = z85.decode(ours.public)[:SENDER_BYTES]
        self._theirs = z85.decode(their_public)[:SENDER_BYTES]

    def close(self, frame: bytes) -> bytes:
        return self._box.encrypt(frame, self._ours + os.urandom(Box.NONCE_SIZE - SENDER_BYTES))

    def open(self, sealed: bytes) -> bytes | None:
        """None unless the other site sealed it."""
        try:
            return self._box.decrypt(sealed) if sealed.startswith(self._theirs) else None
        except CryptoError:
            return None
