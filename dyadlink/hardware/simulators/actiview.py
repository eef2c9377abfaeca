"""Stands in for BioSemi's ActiView."""

import mne
import numpy as np

from dyadlink.config.amplifiers_tcp import BIOSEMI_CAPS, MAX_CAP, MIN_ACTIVIEW_SFREQ
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators.served import ServedRecording
from dyadlink.hardware.simulators.server import Client, SamplePacer
from dyadlink.hardware.tcp.actiview_decoder import CMS_IN_RANGE, KEPT, VOLTS_PER_COUNT

BLOCK_S = 1 / 128
FULL_SCALE = 2**23
MK2_IN_SPEED_MODE_4 = 0x880000


class ActiviewSimulator:
    """Sends the channels that are in volts, as the cap, and then Status."""

    def __init__(self, served: ServedRecording, block_s: float = BLOCK_S) -> None:
        self._served = served
        layout = served.layout
        self.pace = SamplePacer(layout.sfreq, block_s)
        self._rows = [at for at, channel in enumerate(layout.channels) if channel.unit == "volts"]
        names = [layout.channels[at].name for at in self._rows]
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
        if others := len(layout.channels) - len(names) - (served.trigger_row is not None):
            self.remarks.append(f"{others} channels are not in volts, and are left out.")

    def talk(self, client: Client) -> None:
        for start, stop in client.blocks(self.pace):
            client.send(self.block(start, stop))

    def block(self, start: int, stop: int) -> bytes:
        volts = np.nan_to_num(self._served.read(start, stop)[self._rows].T.astype(float))
        words = np.empty((stop - start, len(self._rows) + 1), "<i4")
        words[:, :-1] = np.clip(np.rint(volts / VOLTS_PER_COUNT), -FULL_SCALE, FULL_SCALE - 1)
        words[:, -1] = self._served.codes(start, stop) & KEPT | MK2_IN_SPEED_MODE_4 | CMS_IN_RANGE
        return words.view("u1").reshape(-1, 4)[:, :3].tobytes()
