"""The `rda` driver: BrainVision Recorder's Remote Data Access."""

import threading

from dyadlink.config.amplifiers_tcp import RdaAmplifier
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.hardware.tcp.connection import DeviceConnection
from dyadlink.hardware.tcp.rda_decoder import RdaDecoder
from dyadlink.hardware.tcp.rda_timecode import TimecodeLine
from dyadlink.signals import Channel, Layout
from dyadlink.text import lookup, quote

REMEDY = "Start Recorder and enable Remote Data Access in its preferences"


class Rda:
    def __init__(self, settings: RdaAmplifier, stop: threading.Event) -> None:
        self._connection = DeviceConnection(settings.address, "BrainVision Recorder", REMEDY, stop)
        self._decoder = RdaDecoder()
        self._line: TimecodeLine | None = None
        with self._connection.opening():
            self._first: Reading | None = self._connection.wait_for(
                self._next, "sends no samples. Start monitoring in it."
            )
            assert self._decoder.layout is not None
            self.layout = layout = self._decoder.layout
            if timecode := settings.timecode:
                if lookup(timecode.channel, (channel.name for channel in layout.channels)):
                    raise DyadlinkError(
                        f"{quote(timecode.channel)} is one of Recorder's channels, but its "
                        'timecode comes as markers. Give that a new name, such as "Timecode".'
                    )
                self._line = TimecodeLine(timecode.bit or 0)
                added = Channel(timecode.channel, "stim", "none")
                self.layout = Layout(layout.sfreq, (*layout.channels, added))

    def poll(self) -> Reading | None:
        reading = self._first or self._next()
        self._first = None
        return self._line.add_to(reading) if reading and self._line else reading

    def close(self) -> None:
        self._connection.close()

    def _next(self) -> Reading | None:
        return self._connection.read(self._decoder.feed, self._decoder.take)
