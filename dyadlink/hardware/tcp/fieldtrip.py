"""The `fieldtrip` driver: a FieldTrip buffer, as neuromag2ft and ctf2ft fill it."""

import dataclasses
import threading

from dyadlink.channel_names import guessed_names
from dyadlink.config.amplifiers_tcp import FieldtripAmplifier
from dyadlink.hardware.device import Reading
from dyadlink.hardware.interpretation import Interpretation
from dyadlink.hardware.tcp.connection import DeviceConnection
from dyadlink.hardware.tcp.fieldtrip_decoder import FieldtripDecoder, ask_header
from dyadlink.hardware.tcp.fieldtrip_messages import (
    GET_HDR,
    WAIT_DAT,
    FieldtripHeader,
    FieldtripMessage,
    MessageDecoder,
)

REMEDY = "Start neuromag2ft, ctf2ft or whichever program holds it"


class Fieldtrip:
    """A connection to a FieldTrip buffer, as a `Device`. Opening waits for its header."""

    def __init__(self, settings: FieldtripAmplifier, stop: threading.Event) -> None:
        self._connection = DeviceConnection(settings.address, "The FieldTrip buffer", REMEDY, stop)
        self._replies = MessageDecoder()
        self._counted_s = 0.0  # when the buffer last said how many samples it has
        with self._connection.opening():
            header = self._connection.wait_for(
                self._try_header, "has no header yet. Start the measurement."
            )
            self._decoder = FieldtripDecoder(header, self._ask)
        self.layout = self._decoder.layout
        self.info = self._decoder.info
        self.interpretation = Interpretation(typed_by_name=guessed_names(self.layout.channels))

    def poll(self) -> Reading | None:
        """Returns the new samples, which arrived when the buffer announced them.

        FieldTrip's own server leaves Nagle's algorithm on, so the samples themselves can come tens
        of milliseconds later.
        """
        reading = self._decoder.next_reading()
        if reading is None:
            return None
        unread_s = self._decoder.n_unread / self.layout.sfreq
        return dataclasses.replace(reading, arrival_s=self._counted_s - unread_s)

    def close(self) -> None:
        self._connection.close()

    def _try_header(self) -> FieldtripHeader | None:
        header = ask_header(self._ask)
        if header is None:
            self._connection.pause()
        return header

    def _ask(self, request: FieldtripMessage) -> FieldtripMessage:
        """Sends a request and returns its reply. The connection raises if none comes."""
        self._connection.send(request.encode())
        reply = None
        while reply is None:
            reply = self._connection.read(self._replies.feed, self._replies.next_message)
        if request.command in (WAIT_DAT, GET_HDR):
            self._counted_s = self._connection.arrived_s
        return reply
