"""The `rda` driver: BrainVision Recorder's Remote Data Access."""

import threading

from dyadlink.channel_names import guessed_names
from dyadlink.config.amplifiers_tcp import RdaAmplifier
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.hardware.interpretation import Interpretation
from dyadlink.hardware.tcp.connection import DeviceConnection
from dyadlink.hardware.tcp.rda_decoder import RdaDecoder
from dyadlink.hardware.tcp.rda_timecode import TimecodeLine
from dyadlink.signals import Channel, Layout
from dyadlink.text import lookup, quote

REMEDY = "Start Recorder and enable Remote Data Access in its preferences"


class Rda:
    """A connection to Recorder, as a `Device`. Opening waits for the first samples."""

    def __init__(self, settings: RdaAmplifier, stop: threading.Event) -> None:
        self._connection = DeviceConnection(settings.address, "BrainVision Recorder", REMEDY, stop)
        self._decoder = RdaDecoder()
        self._timecode: TimecodeLine | None = None
        with self._connection.opening():
            self._first: Reading | None = self._connection.wait_for(
                self._read, "sends no samples. Start monitoring in it."
            )
            assert self._decoder.layout is not None
            self.layout = self._decoder.layout
            if settings.timecode:
                self.layout = _with_timecode_channel(self.layout, settings.timecode.channel)
                self._timecode = TimecodeLine(settings.timecode.bit or 0)
        self.interpretation = Interpretation(typed_by_name=guessed_names(self.layout.channels))

    def poll(self) -> Reading | None:
        reading = self._first or self._read()
        self._first = None
        if reading and self._timecode:
            return self._timecode.add_to(reading)
        return reading

    def close(self) -> None:
        self._connection.close()

    def _read(self) -> Reading | None:
        return self._connection.read(self._decoder.feed, self._decoder.next_reading)


def _with_timecode_channel(layout: Layout, name: str) -> Layout:
    if lookup(name, (channel.name for channel in layout.channels)):
        raise DyadlinkError(
            f"{quote(name)} is one of Recorder's channels, but its timecode comes as markers. "
            'Give that a new name, such as "Timecode".'
        )
    return Layout(layout.sfreq, (*layout.channels, Channel(name, "stim", "none")))
