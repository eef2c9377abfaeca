"""Stands in for the TCP server of BioSemi's ActiView."""

import mne
import numpy as np

from dyadlink.config.amplifiers_tcp import BIOSEMI_CAPS, MAX_CAP, MIN_ACTIVIEW_SFREQ
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators.served import ServedRecording
from dyadlink.hardware.simulators.server import Client, SamplePacer
from dyadlink.hardware.tcp.actiview_decoder import (
    CMS_IN_RANGE,
    KEPT_BITS,
    VALUE_BYTES,
    VOLTS_PER_COUNT,
)

BLOCK_S = 1 / 128
# Of a signed 24-bit value.
FULL_SCALE = 2**23
# The bits of Status for the model and the speed.
MK2_IN_SPEED_MODE_4 = 0x880000


class ActiviewSimulator:
    """Serves a recording as ActiView would: its channels in volts as the cap, and then Status."""

    def __init__(self, served: ServedRecording, block_s: float = BLOCK_S) -> None:
        self._served = served
        layout = served.layout
        self.pace = SamplePacer(layout.sfreq, block_s)
        self._rows = [row for row, channel in enumerate(layout.channels) if channel.unit == "volts"]
        names = [layout.channels[row].name for row in self._rows]
        if not 0 < len(names) <= MAX_CAP or layout.sfreq < MIN_ACTIVIEW_SFREQ:
            raise DyadlinkError(
                f"ActiView sends 1 to {MAX_CAP} EEG channels at {MIN_ACTIVIEW_SFREQ} Hz or more, "
                f"and this has {len(names)} at {layout.sfreq:g} Hz. Serve it as fieldtrip."
            )
        self.keys: dict[str, object] = {"sfreq": layout.sfreq, "cap": len(names), "ch_names": names}
        cap = f"biosemi{len(names)}"
        if cap in BIOSEMI_CAPS and mne.channels.make_standard_montage(cap).ch_names == names:
            self.keys = {"sfreq": layout.sfreq, "cap": cap}
        self.remarks: list[str] = []
        n_omitted = len(layout.channels) - len(names)
        if served.trigger_row is not None:  # it is sent as Status
            n_omitted -= 1
        if n_omitted:
            self.remarks.append(f"{n_omitted} channels are not in volts, and are left out.")

    def serve(self, client: Client) -> None:
        for start, stop in client.blocks(self.pace):
            client.send(self.encode_block(start, stop))

    def encode_block(self, start: int, stop: int) -> bytes:
        """Returns these samples as 24-bit values."""
        volts = np.nan_to_num(self._served.read(start, stop)[self._rows].T.astype(float))
        words = np.empty((stop - start, len(self._rows) + 1), "<i4")
        words[:, :-1] = np.clip(np.rint(volts / VOLTS_PER_COUNT), -FULL_SCALE, FULL_SCALE - 1)
        triggers = self._served.codes(start, stop) & KEPT_BITS
        words[:, -1] = triggers | MK2_IN_SPEED_MODE_4 | CMS_IN_RANGE
        return words.view("u1").reshape(-1, words.itemsize)[:, :VALUE_BYTES].tobytes()
