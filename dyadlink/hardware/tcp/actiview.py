"""The `actiview` driver: the TCP server of BioSemi's ActiView."""

import threading

import mne
import numpy as np

from dyadlink.config.amplifiers_tcp import ActiviewAmplifier
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.hardware.montages.labels import biosemi_labels
from dyadlink.hardware.tcp.actiview_decoder import ActiviewDecoder
from dyadlink.hardware.tcp.connection import DeviceConnection
from dyadlink.signals import Channel, Layout, channels_of, to_info
from dyadlink.text import fold, lookup, quote

# Decoding each of its 128 packets a second by itself would cost several times as much.
GATHER_S = 0.04
REMEDY = "Start ActiView and check the port on its TCP Server tab"


class Actiview:
    """A connection to ActiView, as a `Device`. Opening waits for the first samples."""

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
                self._read, "sends no samples. Press Start in it."
            )

    def poll(self) -> Reading | None:
        reading = self._first or self._read()
        self._first = None
        return reading

    def close(self) -> None:
        self._connection.close()

    def _read(self) -> Reading | None:
        """Timestamps the last sample by its arrival, which may lie before this call returns."""
        self._connection.gather(self._decoder.feed, GATHER_S)
        reading = self._connection.read(self._decoder.feed, self._decoder.next_reading)
        if reading is None:
            return None
        n_samples = reading.data.shape[1]
        ages_s = np.arange(n_samples - 1, -1, -1) / self.layout.sfreq
        return Reading(reading.data, self._connection.arrived_s - ages_s, problems=reading.problems)


def describe(settings: ActiviewAmplifier) -> tuple[Layout, mne.Info | None]:
    """Returns the channels in the order in which ActiView sends them. A named cap has positions."""
    others = [Channel(f"EXG{index + 1}", "misc", "volts") for index in range(settings.externals)]
    others += [Channel(f"AUX{index + 1}", "misc", "volts") for index in range(settings.others)]
    if settings.status:
        others.append(Channel("Status", "stim", "none"))
    if not isinstance(settings.cap, str):
        cap = [Channel(name, "eeg", "volts") for name in biosemi_labels(settings.n_cap)]
        return Layout(settings.sfreq, (*cap, *others)), None
    montage = mne.channels.make_standard_montage(settings.cap)
    cap = [Channel(name, "eeg", "volts") for name in montage.ch_names]
    info = to_info((*cap, *others), settings.sfreq).set_montage(montage, verbose="error")
    placed_cap = channels_of(info)[: len(cap)]
    return Layout(settings.sfreq, (*placed_cap, *others)), info


def _reference_rows(settings: ActiviewAmplifier, electrodes: list[str]) -> list[int]:
    """Returns the rows of the electrodes whose mean is the reference."""
    if [fold(name) for name in settings.reference] == ["average"]:
        return list(range(settings.n_cap or len(electrodes)))
    known = _rows_by_name(settings, electrodes)
    rows = set()
    for wanted in settings.reference:
        name = lookup(wanted, known)
        if name is None:
            raise DyadlinkError(
                f"reference holds {quote(wanted)}, which is none of its electrodes. Give "
                '"average", or channels of the cap or the externals, as in ["EXG1", "EXG2"].'
            )
        rows.add(known[name])
    return sorted(rows)


def _rows_by_name(settings: ActiviewAmplifier, electrodes: list[str]) -> dict[str, int]:
    """Returns each electrode's row by ActiView's own name, and by its name in `ch_names`."""
    rows = {name: row for row, name in enumerate(electrodes)}
    new_names: dict[str, str] = {}
    if isinstance(settings.ch_names, tuple):
        new_names = dict(zip(electrodes, settings.ch_names, strict=False))
    elif isinstance(settings.ch_names, dict):
        new_names = settings.ch_names
    for old, new in new_names.items():
        found = lookup(old, electrodes)
        if found is not None:
            rows[new] = electrodes.index(found)
    return rows
