"""The `actiview` driver: the TCP server of BioSemi's ActiView."""

import threading

import mne
import numpy as np

from dyadlink.config.amplifiers_tcp import ActiviewAmplifier
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.hardware.tcp.actiview_decoder import ActiviewDecoder
from dyadlink.hardware.tcp.connection import DeviceConnection
from dyadlink.signals import Channel, Layout, channels_of, to_info
from dyadlink.text import fold, lookup, quote

BANK = 32
# Decoding each of its 128 packets a second by itself would cost several times as much.
GATHER_S = 0.04
REMEDY = "Start ActiView and check the port on its TCP Server tab"


class Actiview:
    def __init__(self, settings: ActiviewAmplifier, stop: threading.Event) -> None:
        self.layout, self.info = describe(settings)
        electrodes = self.layout.channels[: settings.n_cap + settings.externals]
        self._decoder = ActiviewDecoder(
            len(self.layout.channels),
            settings.sfreq,
            settings.status,
            len(electrodes),
            _reference_rows(settings, [channel.name for channel in electrodes]),
        )
        self._connection = DeviceConnection(settings.address, "ActiView", REMEDY, stop)
        with self._connection.opening():
            self._first: Reading | None = self._connection.wait_for(
                self._next, "sends no samples. Press Start in it."
            )

    def poll(self) -> Reading | None:
        reading = self._first or self._next()
        self._first = None
        return reading

    def close(self) -> None:
        self._connection.close()

    def _next(self) -> Reading | None:
        self._connection.gather(self._decoder.feed, GATHER_S)
        if (reading := self._connection.read(self._decoder.feed, self._decoder.take)) is None:
            return None
        before_s = np.arange(reading.data.shape[1] - 1, -1, -1) / self.layout.sfreq
        return Reading(
            reading.data, self._connection.arrived_s - before_s, problems=reading.problems
        )


def describe(settings: ActiviewAmplifier) -> tuple[Layout, mne.Info | None]:
    """The channels in the order in which ActiView sends them. A named cap has positions."""
    montage = None
    cap = [f"{chr(ord('A') + at // BANK)}{at % BANK + 1}" for at in range(settings.n_cap)]
    if isinstance(settings.cap, str):
        montage = mne.channels.make_standard_montage(settings.cap)
        cap = montage.ch_names
    rest = [
        *(Channel(f"EXG{at + 1}", "misc", "volts") for at in range(settings.externals)),
        *(Channel(f"AUX{at + 1}", "misc", "volts") for at in range(settings.others)),
        *([Channel("Status", "stim", "none")] if settings.status else []),
    ]
    channels = (*(Channel(name, "eeg", "volts") for name in cap), *rest)
    if montage is None:
        return Layout(settings.sfreq, channels), None
    info = to_info(channels, settings.sfreq).set_montage(montage, verbose="error")
    return Layout(settings.sfreq, (*channels_of(info)[: len(cap)], *rest)), info


def _reference_rows(settings: ActiviewAmplifier, electrodes: list[str]) -> list[int]:
    if [fold(name) for name in settings.reference] == ["average"]:
        return list(range(settings.n_cap or len(electrodes)))
    # The amplifier's own names, or those that ch_names gives in their place.
    given = settings.ch_names
    renamed = dict(zip(electrodes, given, strict=False)) if isinstance(given, tuple) else given
    known = {name: at for at, name in enumerate(electrodes)}
    for old, new in renamed.items() if isinstance(renamed, dict) else ():
        if (found := lookup(old, electrodes)) is not None:
            known[new] = electrodes.index(found)
    rows = set()
    for wanted in settings.reference:
        if (name := lookup(wanted, known)) is None:
            raise DyadlinkError(
                f"reference holds {quote(wanted)}, which is none of its electrodes. Give "
                '"average", or channels of the cap or the externals, as in ["EXG1", "EXG2"].'
            )
        rows.add(known[name])
    return sorted(rows)
