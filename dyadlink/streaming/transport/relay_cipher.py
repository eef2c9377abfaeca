"""Encrypts what crosses a relay from site to site, since CURVE ends at the relay.

An encrypted frame is a NaCl box between the two sites' own keys.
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
    """Authenticated encryption between this site and one peer."""

    def __init__(self, ours: KeyPair, their_public: str) -> None:
        self._box = Box(PrivateKey(z85.decode(ours.secret)), PublicKey(z85.decode(their_public)))
        self._our_prefix = z85.decode(ours.public)[:SENDER_BYTES]
        self._their_prefix = z85.decode(their_public)[:SENDER_BYTES]

    def encrypt(self, frame: bytes) -> bytes:
        nonce = self._our_prefix + os.urandom(Box.NONCE_SIZE - SENDER_BYTES)
        return self._box.encrypt(frame, nonce)

    def decrypt(self, encrypted: bytes) -> bytes | None:
        """Returns None unless the peer has encrypted it, and it is unchanged."""
        if not encrypted.startswith(self._their_prefix):
            return None
        try:
            return self._box.decrypt(encrypted)
        except CryptoError:
            return None
