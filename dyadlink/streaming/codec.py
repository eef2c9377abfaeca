"""Turns messages into bytes and back: MessagePack, checked against the messages' types."""

from typing import Any, Generic, TypeVar

import msgspec

# Sites must have the same.
PROTOCOL_VERSION = 1

M = TypeVar("M")


class OtherProtocolError(ValueError):
    """A peer uses another version of the protocol, which is the error's only argument."""


class Codec(Generic[M]):
    """Encodes and decodes one family of messages. `types` is the union of its msgspec structs.

    If it `is_versioned`, every payload begins with a byte that holds `PROTOCOL_VERSION`. The link's
    own messages do. Those on further channels do not, since they are sent only once the link has
    compared the versions.
    """

    def __init__(self, types: Any, *, is_versioned: bool) -> None:
        self.types = types
        self._prefix = bytes([PROTOCOL_VERSION]) if is_versioned else b""
        self._decoder: msgspec.msgpack.Decoder[M] = msgspec.msgpack.Decoder(types)

    def encode(self, message: M) -> bytes:
        return self._prefix + msgspec.msgpack.encode(message)

    def decode(self, payload: bytes) -> M:
        """Raises ValueError on anything that is not one of these messages."""
        if not payload:
            raise ValueError("an empty message")
        if not payload.startswith(self._prefix):
            raise OtherProtocolError(payload[0])
        try:
            return self._decoder.decode(payload[len(self._prefix) :])
        except (msgspec.DecodeError, RecursionError) as error:
            raise ValueError(str(error)) from None
