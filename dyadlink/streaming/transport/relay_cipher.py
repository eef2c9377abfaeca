"""Encrypts what crosses a relay from site to site, since CURVE ends at the relay.

Each run makes a key pair that it never stores. Two runs swap the public halves in offers, which are
NaCl boxes between the sites' own keys. libsodium's key exchange then gives each direction a key,
under which frames are sealed with ChaCha20-Poly1305. So a frame opens only in the run that it was
sealed for, on its own port and channel, and once.
"""

import enum
import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from nacl import bindings
from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey
from nacl.utils import random
from zmq.utils import z85

from dyadlink.streaming.transport.incumbent import Incumbent
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.ports import PortKind

# Both directions share one box. So that an offer cannot be handed back to its sender as the other
# site's, its nonce begins with this much of the sender's public key.
SENDER_BYTES = 8
# Protocol 1 has every frame in such a box. It reads this byte of an offer as another version, and
# tells its operator so.
OFFER_VERSION = 2
# The channel, the version, the port, whether to reply, the sender's key, and any receiver's.
OFFER = struct.Struct("<BBB?32s32s")
# A run is named by this much of its key.
RUN_BYTES = 8
SEALED = b"seal"
# Authenticated, but not secret: `SEALED`, the port, the channel, both runs, and the frame's number.
SEAL_HEADER = struct.Struct(f"<4sBB{RUN_BYTES}s{RUN_BYTES}sQ")
NONCE = struct.Struct("<4xQ")


class SealFault(enum.Enum):
    """Why something from the relay was not opened."""

    STALE = enum.auto()  # a repeat, or not for this run, port and channel; usual after a restart
    INVALID = enum.auto()
    OTHER_PROTOCOL = enum.auto()


class Unsealed(NamedTuple):
    """What came of a message: a frame, an offer to send back, a fault, or nothing."""

    frame: bytes | None = None
    reply: bytes | None = None
    fault: SealFault | None = None


@dataclass
class _RunKeys:
    """The keys shared with one run of the peer, and the last frame's number on each channel."""

    receiving: bytes
    sending: bytes
    last_numbers: dict[int, int] = field(default_factory=dict)


class RelayCipher:
    """Authenticated encryption between this run and one peer, on one port. Times are local."""

    def __init__(self, ours: KeyPair, their_public: str, port: PortKind) -> None:
        self._box = Box(PrivateKey(z85.decode(ours.secret)), PublicKey(z85.decode(their_public)))
        self._our_prefix = z85.decode(ours.public)[:SENDER_BYTES]
        self._their_prefix = z85.decode(their_public)[:SENDER_BYTES]
        self._port = port
        self._public, self._secret = bindings.crypto_kx_keypair()
        self._our_run = self._public[:RUN_BYTES]
        # None is forgotten, or its frames could be repeated. Only the peer itself can add one.
        self._runs: dict[bytes, _RunKeys] = {}
        self._run: Incumbent[bytes] = Incumbent()
        self._n_sealed = 0

    def is_agreed(self, now_s: float) -> bool:
        """Whether a run of the peer that has our key is being heard. If not, send it offers."""
        return self._run.is_held(now_s)

    def offer(self, channel: int) -> bytes:
        return self._offer(channel, theirs=b"", wants_reply=True)

    def seal(self, frame: bytes, now_s: float, for_every_run: bool = False) -> list[bytes]:
        """Returns a message for the peer's run, if any. A frame begins with its channel."""
        runs = [self._run.holder, self._run.rival(now_s) if for_every_run else None]
        return [self._seal_for(run, frame) for run in runs if run]

    def open(self, message: bytes, now_s: float, channel: int) -> Unsealed:
        """Opens a sealed frame or takes an offer, which has come on `channel`."""
        try:
            if message.startswith(SEALED):
                return self._open_sealed(message, now_s, channel)
            if message.startswith(self._their_prefix):
                return self._take_offer(self._box.decrypt(message), now_s, channel)
        except (CryptoError, struct.error):
            pass
        return Unsealed(fault=SealFault.INVALID)

    def _seal_for(self, run: bytes, frame: bytes) -> bytes:
        self._n_sealed += 1
        header = SEAL_HEADER.pack(SEALED, self._port, frame[0], self._our_run, run, self._n_sealed)
        nonce = NONCE.pack(self._n_sealed)
        key = self._runs[run].sending
        return header + bindings.crypto_aead_chacha20poly1305_ietf_encrypt(
            frame, header, nonce, key
        )

    def _open_sealed(self, message: bytes, now_s: float, channel: int) -> Unsealed:
        header = message[: SEAL_HEADER.size]
        _, port, sent_on, their_run, our_run, number = SEAL_HEADER.unpack(header)
        keys = self._runs.get(their_run)
        if keys is None or (port, sent_on, our_run) != (self._port, channel, self._our_run):
            return Unsealed(fault=SealFault.STALE)
        if number <= keys.last_numbers.get(channel, 0):
            return Unsealed(fault=SealFault.STALE)
        body = message[SEAL_HEADER.size :]
        if len(body) <= bindings.crypto_aead_chacha20poly1305_ietf_ABYTES:
            return Unsealed(fault=SealFault.INVALID)
        frame = bindings.crypto_aead_chacha20poly1305_ietf_decrypt(
            body, header, NONCE.pack(number), keys.receiving
        )
        keys.last_numbers[channel] = number
        self._run.hear(their_run, now_s)
        return Unsealed(frame)

    def _offer(self, channel: int, theirs: bytes, wants_reply: bool) -> bytes:
        offer = OFFER.pack(channel, OFFER_VERSION, self._port, wants_reply, self._public, theirs)
        return self._box.encrypt(offer, self._our_prefix + random(Box.NONCE_SIZE - SENDER_BYTES))

    def _take_offer(self, offer: bytes, now_s: float, channel: int) -> Unsealed:
        """Only an offer that quotes our key is known to be of the present, and agrees on keys."""
        if len(offer) != OFFER.size or offer[1] != OFFER_VERSION:
            return Unsealed(fault=SealFault.OTHER_PROTOCOL)
        sent_on, _, port, wants_reply, theirs, ours = OFFER.unpack(offer)
        is_for_us = ours == self._public
        if (port, sent_on) != (self._port, channel) or (any(ours) and not is_for_us):
            return Unsealed(fault=SealFault.STALE)
        run = theirs[:RUN_BYTES]
        if is_for_us and run not in self._runs:
            self._runs[run] = self._exchange_keys(theirs)
            self._run.hear(run, now_s)
        if not wants_reply:
            return Unsealed()
        return Unsealed(reply=self._offer(channel, theirs, wants_reply=not is_for_us))

    def _exchange_keys(self, theirs: bytes) -> _RunKeys:
        """The two ends must take different parts, and it does not matter which."""
        if self._public < theirs:
            return _RunKeys(
                *bindings.crypto_kx_client_session_keys(self._public, self._secret, theirs)
            )
        return _RunKeys(*bindings.crypto_kx_server_session_keys(self._public, self._secret, theirs))
