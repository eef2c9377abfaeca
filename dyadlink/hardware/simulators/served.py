"""What a simulator serves: a recording that repeats for ever, or simulated participants."""

import bisect
import math
import re
import threading
from pathlib import Path
from typing import NamedTuple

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

# The usual names of the channel that combines the trigger lines, where there are several.
COMBINED_TRIGGERS = ("STI101", "STI 014", "Status", "UPPT001")
# The length of the pulse that stands for a marker with a number at its end.
PULSE_S = 0.004
MIN_PULSE_SAMPLES = 2
TRAILING_NUMBER = re.compile(r"[0-9]{1,5}$")
ALPHA_HZ = (9.0, 12.0)
COUPLING_PERIOD_S = 10.0


class _Repetition(NamedTuple):
    """The source's samples `start` to `stop`, in the repetition that begins at sample `offset`."""

    offset: int
    start: int
    stop: int


class ServedRecording:
    """A source that repeats without end. Any thread may read it, at any position.

    `res4` is the header file of a CTF recording.
    """

    def __init__(self, source: SeekableSource, res4: bytes = b"") -> None:
        self._source = source
        self._lock = threading.Lock()
        self.res4 = res4
        self.layout = source.layout
        info = source.info if isinstance(source, HasInfo) else None
        self.info: mne.Info = info or to_info(self.layout.channels, self.layout.sfreq)
        markers = source.markers if isinstance(source, HasMarkers) else ()
        self._markers = [DeviceMarker(round(sample), text) for sample, text in markers]
        self._markers.sort(key=lambda marker: marker.sample)
        self._marker_samples = [marker.sample for marker in self._markers]
        self.trigger_row = _find_trigger_row(self.layout)

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples) in SI units."""
        with self._lock:
            parts = [self._source.read(part.start, part.stop) for part in self._split(start, stop)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def markers(self, start: int, stop: int) -> list[DeviceMarker]:
        """Returns the markers in a range of samples."""
        found = []
        for part in self._split(start, stop):
            first = bisect.bisect_left(self._marker_samples, part.start)
            after_last = bisect.bisect_left(self._marker_samples, part.stop)
            for sample, text in self._markers[first:after_last]:
                found.append(DeviceMarker(part.offset + sample, text))
        return found

    def codes(self, start: int, stop: int) -> NDArray[np.int64]:
        """Returns the trigger code at each sample, as (samples,).

        With no trigger channel, each marker that ends in a number makes a pulse of that code.
        """
        if self.trigger_row is not None:
            line = np.nan_to_num(self.read(start, stop)[self.trigger_row])
            return np.asarray(np.rint(line), np.int64)
        codes = np.zeros(stop - start, np.int64)
        width = max(MIN_PULSE_SAMPLES, math.ceil(PULSE_S * self.layout.sfreq))
        for sample, text in self.markers(max(0, start - width + 1), stop):
            if number := TRAILING_NUMBER.search(text):
                onset = int(sample) - start
                codes[max(0, onset) : onset + width] = int(number[0])
        return codes

    def _split(self, start: int, stop: int) -> list[_Repetition]:
        """Splits a range of samples where the source begins again."""
        length = self._source.n_samples
        if length is None:
            return [_Repetition(0, start, stop)]
        return [
            _Repetition(offset, max(0, start - offset), min(length, stop - offset))
            for offset in range(start // length * length, stop, length)
        ]


def _find_trigger_row(layout: Layout) -> int | None:
    rows = {c.name: row for row, c in enumerate(layout.channels) if c.type == "stim"}
    for name in (*COMBINED_TRIGGERS, *rows):
        if name in rows:
            return rows[name]
    return None


def load_recording(path: Path) -> ServedRecording:
    """Opens any recording that MNE reads, to be served."""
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
    """The EEG of simulated people whose alpha rhythms couple and uncouple, as in the demo.

    `people` are their numbers in the dyad, from 0. A marker starts each speaker's turn.
    """

    # An hour is more than a rehearsal takes, and then it begins again.
    LENGTH_S = 3600

    def __init__(self, people: list[int], sfreq: float, n_channels: int) -> None:
        coupling = Coupling(ALPHA_HZ, period_s=COUPLING_PERIOD_S)
        dyad = Dyad(0, max(2, max(people) + 1), coupling=coupling)
        self._brains = [dyad.brain(person, sfreq, n_channels) for person in people]
        suffixes = [f"_{person + 1}" for person in people] if len(people) > 1 else [""]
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
