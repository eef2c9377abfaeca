"""What a simulator serves: a recording that repeats for ever, or simulated heads."""

import bisect
import math
import re
import threading
from pathlib import Path

import mne
import numpy as np
from numpy.typing import NDArray

from dyadlink.config.amplifiers import is_xdf
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker, HasInfo, HasMarkers
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.signals import Channel, Floats, Layout, to_info
from dyadlink.simulation import Coupling, Dyad

# The channel that sums up the trigger lines, where there are several.
COMBINED = ("STI101", "STI 014", "Status", "UPPT001")
PULSE_S = 0.004
MIN_PULSE = 2
ALPHA_HZ = (9.0, 12.0)
COUPLING_PERIOD_S = 10.0


class ServedRecording:
    """Any thread may read it, at any position. `res4` is the header of a CTF recording."""

    def __init__(self, source: SeekableSource, res4: bytes = b"") -> None:
        self._source = source
        self._lock = threading.Lock()
        self.res4 = res4
        self.layout = layout = source.layout
        info = source.info if isinstance(source, HasInfo) else None
        self.info: mne.Info = info or to_info(layout.channels, layout.sfreq)
        markers = source.markers if isinstance(source, HasMarkers) else ()
        self._markers = sorted(
            (DeviceMarker(round(sample), text) for sample, text in markers), key=lambda m: m.sample
        )
        self._samples = [sample for sample, _ in self._markers]
        rows = {c.name: at for at, c in enumerate(layout.channels) if c.type == "stim"}
        self.trigger_row = next((rows[name] for name in (*COMBINED, *rows) if name in rows), None)

    def read(self, start: int, stop: int) -> Floats:
        """(channels, samples) in SI units."""
        with self._lock:
            parts = [self._source.read(a, b) for _, a, b in self._laps(start, stop)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def markers(self, start: int, stop: int) -> list[DeviceMarker]:
        found = []
        for lap, *ends in self._laps(start, stop):
            a, b = (bisect.bisect_left(self._samples, end) for end in ends)
            found += [DeviceMarker(lap + sample, text) for sample, text in self._markers[a:b]]
        return found

    def codes(self, start: int, stop: int) -> NDArray[np.int64]:
        """The trigger lines. With no channel for them, a marker that ends in a number pulses."""
        if self.trigger_row is not None:
            line = np.nan_to_num(self.read(start, stop)[self.trigger_row])
            return np.asarray(np.rint(line), np.int64)
        codes = np.zeros(stop - start, np.int64)
        width = max(MIN_PULSE, math.ceil(PULSE_S * self.layout.sfreq))
        for sample, text in self.markers(max(0, start - width + 1), stop):
            if number := re.search(r"[0-9]{1,5}$", text):
                at = int(sample) - start
                codes[max(0, at) : at + width] = int(number[0])
        return codes

    def _laps(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        """Where each repeat in the range began, and the part of it that lies in the range."""
        if (length := self._source.n_samples) is None:
            return [(0, start, stop)]
        laps = range(start // length * length, stop, length)
        return [(lap, max(0, start - lap), min(length, stop - lap)) for lap in laps]


def load_recording(path: Path) -> ServedRecording:
    if not path.exists():
        raise DyadlinkError(f"There is no file {path}. Give a recording, or none for a simulation.")
    if is_xdf(path):
        raise DyadlinkError(f'{path} cannot be served, but plays with driver = "file". Use that.')
    source = MneFile(path)
    if not source.n_samples:
        raise DyadlinkError(f"{path} holds no samples. Give another recording.")
    res4 = path / f"{path.stem}.res4"
    return ServedRecording(source, res4.read_bytes() if res4.is_file() else b"")


class SimulatedParticipants:
    """People whose alpha rhythms lock and part, as in the demo. A trigger marks each turn."""

    # An hour is more than a rehearsal takes, and then it begins again.
    LENGTH_S = 3600

    def __init__(self, people: list[int], sfreq: float, n_channels: int) -> None:
        coupling = Coupling(ALPHA_HZ, period_s=COUPLING_PERIOD_S)
        dyad = Dyad(0, max(2, max(people) + 1), coupling=coupling)
        self._brains = [dyad.brain(person, sfreq, n_channels) for person in people]
        suffixes = [f"_{person + 1}" for person in people] if people[1:] else [""]
        channels = tuple(
            Channel(name + suffix, "eeg", "volts", tuple(position.tolist()))
            for brain, suffix in zip(self._brains, suffixes, strict=True)
            for name, position in zip(brain.ch_names, brain.positions, strict=True)
        )
        self.layout = Layout(sfreq, channels)
        self.n_samples: int | None = round(self.LENGTH_S * sfreq)
        self.markers = [
            DeviceMarker(turn.start_s * sfreq, f"Stimulus/S{turn.person + 1:3d}")
            for turn in dyad.turns(0, self.LENGTH_S)
        ]

    def read(self, start: int, stop: int) -> Floats:
        return np.concatenate([brain.read(start, stop) for brain in self._brains])
