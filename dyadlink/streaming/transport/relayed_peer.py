"""What is sent to one peer through the relay, and what is accepted from it."""

from dyadlink.notices import Code, Notices
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.ports import CHECK_CHANNEL, PortKind
from dyadlink.streaming.transport.relay_cipher import RelayCipher, SealFault

# Before what is for a check. A site and its `dyadlink check` are two runs that may both be there.
CHECK_PREFIX = b"check"


class RelayedPeer:
    """Seals and opens one peer's frames on one port. `index` is its place in the session file.

    A message for the relay begins with the three bytes by which that routes it. Times are local.
    """

    def __init__(
        self, name: str, index: int, keys: KeyPair, their_key: str, port: PortKind, notices: Notices
    ) -> None:
        self._name = name
        self._index = index
        self._notices = notices
        self._site_cipher = RelayCipher(keys, their_key, port)
        self._check_cipher = RelayCipher(keys, their_key, port)

    def seal(self, number: int, frame: bytes, now_s: float, for_every_run: bool) -> list[bytes]:
        """Returns the messages to send on connection `number`: none until keys are agreed."""
        channel = frame[0]
        sealed = self._cipher(channel).seal(frame, now_s, for_every_run)
        return [self._addressed(number, channel, message) for message in sealed]

    def offer(self, number: int, now_s: float) -> bytes | None:
        """Returns the offer of keys that is due on a connection, if any."""
        cipher = self._cipher(number)
        if cipher.is_agreed(now_s):
            return None
        return self._addressed(number, number, cipher.offer(number))

    def open(self, number: int, message: bytes, now_s: float) -> tuple[bytes | None, bytes | None]:
        """Returns the frame that came on connection `number`, and a reply. Either may be None."""
        channel = CHECK_CHANNEL if message.startswith(CHECK_PREFIX) else number
        is_check = channel == CHECK_CHANNEL
        if is_check and number not in (0, CHECK_CHANNEL):
            return None, None
        unsealed = self._cipher(channel).open(message.removeprefix(CHECK_PREFIX), now_s, channel)
        if unsealed.fault:
            self._report(unsealed.fault)
        reply = unsealed.reply and self._addressed(number, channel, unsealed.reply)
        return unsealed.frame, reply

    def _cipher(self, channel: int) -> RelayCipher:
        return self._check_cipher if channel == CHECK_CHANNEL else self._site_cipher

    def _addressed(self, number: int, channel: int, message: bytes) -> bytes:
        prefix = CHECK_PREFIX if channel == CHECK_CHANNEL else b""
        return bytes([self._index, number, channel]) + prefix + message

    def _report(self, fault: SealFault) -> None:
        if fault is SealFault.OTHER_PROTOCOL:
            self._notices.warning(
                Code.PEER_PROTOCOL_DIFFERS,
                f"What the relay forwards from {self._name} is encrypted as by an older dyadlink, "
                "and is ignored.",
                "Install the same dyadlink at both.",
                subject=self._name,
            )
        elif fault is SealFault.INVALID:
            self._notices.warning(
                Code.RELAY_INVALID_MESSAGE,
                f"The relay forwarded something that {self._name} did not encrypt for this site, "
                "which was ignored.",
                "Check that the sites and the relay list the same keys, in the same order.",
                subject=self._name,
            )
