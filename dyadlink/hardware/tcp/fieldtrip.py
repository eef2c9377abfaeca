"""The `fieldtrip` driver: a FieldTrip buffer, as neuromag2ft and ctf2ft fill it."""

import threading

from dyadlink.config.amplifiers_tcp import FieldtripAmplifier
from dyadlink.hardware.device import Reading
from dyadlink.hardware.tcp.connection import DeviceConnection
from dyadlink.hardware.tcp.fieldtrip_decoder import FieldtripDecoder, ask_header
from dyadlink.hardware.tcp.fieldtrip_messages import (
    FieldtripHeader,
    FieldtripMessage,
    MessageDecoder,
)

REMEDY = "Start neuromag2ft, ctf2ft or whichever program holds it"


class Fieldtrip:
    def __init__(self, settings: FieldtripAmplifier, stop: threading.Event) -> None:
        self._connection = DeviceConnection(settings.address, "The FieldTrip buffer", REMEDY, stop)
        self._replies = MessageDecoder()
        with self._connection.opening():
            header = self._connection.wait_for(
                self._header, "has no header yet. Start the measurement."
            )
            self._decoder = FieldtripDecoder(header, self._ask)
        self.layout, self.info = self._decoder.layout, self._decoder.info

    def poll(self) -> Reading | None:
        return self._decoder.take()

    def close(self) -> None:
        self._connection.close()

    def _header(self) -> FieldtripHeader | None:
        if (header := ask_header(self._ask)) is None:
            self._connection.pause()
        return header

    def _ask(self, request: FieldtripMessage) -> FieldtripMessage:
        self._connection.send(request.encode())
        while (reply := self._connection.read(self._replies.feed, self._replies.take)) is None:
            pass
        return reply
