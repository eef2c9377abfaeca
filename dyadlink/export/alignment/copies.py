"""Stands in for an amplifier whose own recording was not given, with another site's copy."""

import math

import mne
import numpy as np

from dyadlink.export.alignment.amplifier import AmplifierRun
from dyadlink.export.dataset.timeline import Segment
from dyadlink.recording.events import Copied, copy_name
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats, to_info
from dyadlink.text import quote

KNOT_EVERY_S = 1.0
# Stamps that are further than this many periods from the next sample's place begin a segment.
BREAK_PERIODS = 0.5


class CopiedRun:
    """The samples are the original's. Their times are what its site believed during the session."""

    def __init__(self, recording: SiteRecording, site: str, name: str, number: int) -> None:
        self.recording = recording
        self.site = site
        self.name = name
        self._number = number
        self.layout = recording.layout(number)
        stream = recording.streams[number].name
        told = [event.original for _, event in recording.events(Copied) if event.stream == stream]
        self._original = told[-1] if told else None
        self.delay_s = self._original.delay_s if self._original else 0.0
        self.doubted_s: list[tuple[float, float]] = []
        self._knots = self._find_knots()
        self.notes = [
            f"Amplifier {quote(name)} at {site} is taken from the copy at {recording.site}. Its "
            "times are the live estimates, with no fit in hindsight, no check of the site's clock "
            f"and no delay from a timecode or audio copy. Give the recording of {site} for those."
        ]
        self._stored = self._stored_info()

    def __len__(self) -> int:
        return sum(int(samples[-1] - samples[0]) + 1 for samples, _ in self._knots)

    @property
    def stop_s(self) -> float:
        return max(float(times_s[-1]) for _, times_s in self._knots) + 0.5 / self.layout.sfreq

    def summary(self) -> str:
        return f"From the copy at {self.recording.site}, timed as it was live."

    def info(self) -> mne.Info:
        return self._stored or to_info(self.layout.channels, self.layout.sfreq)

    def segments(self, rows: list[int]) -> list[Segment]:
        def read(start: int, stop: int) -> Floats:
            return self.recording.samples(self._number, start, stop).data[rows]

        return [Segment(*knots, self.layout.sfreq, read) for knots in self._knots]

    def marker_s(self, live_s: float) -> float:
        """Its own markers were timed as its samples were."""
        return live_s

    def report(self) -> dict[str, object]:
        start_s = self.recording.started.start_s
        segments = [segment.report(start_s) for segment in self.segments([])]
        return {
            "recording": self.recording.path.name,
            "is_copy": True,
            "clock": {
                "method": "live estimate",
                "bound_s": None,
                "drift_ppm": None,
                "largest_change_from_live_s": 0.0,
                "unsynchronised_s": [],
            },
            "sample_clock": {
                "method": "live stamps",
                "nominal_sfreq": self.layout.sfreq,
                "segments": segments,
            },
            "delay": {"delay_s": self.delay_s, "used": "setting" if self.delay_s else None},
        }

    def _stored_info(self) -> mne.Info | None:
        try:
            stored = self._original.info() if self._original else None
        except Exception:  # another site wrote it, and MNE refuses a faulty one in many ways
            fault = "cannot be read"
        else:
            if stored is None or stored["ch_names"] == [c.name for c in self.layout.channels]:
                return stored
            fault = "names other channels"
        self.notes.append(
            f"The MNE header that came with the copy of {quote(self.name)} at {self.site} {fault}, "
            "so the export lacks what only it holds, such as coil types, projectors and the head's "
            f"position. Give the recording of {self.site} for those."
        )
        return None

    def _find_knots(self) -> list[tuple[Floats, Floats]]:
        """Reads the copy once. Samples that are NaN throughout are a file's gaps, or damage."""
        sfreq = self.layout.sfreq
        channels = self.layout.channels
        rows = [at for at, channel in enumerate(channels) if channel.type != "stim"]
        every = math.ceil(KNOT_EVERY_S * sfreq)
        knots: list[dict[int, float]] = []
        first = 0
        last = -2
        last_s = -math.inf
        for block in self.recording.blocks(self._number):
            there = np.flatnonzero(~np.isnan(block.data[rows or slice(None)]).all(axis=0))
            numbers = first + there
            times_s = block.times_s[there]
            first = first + len(block)
            breaks = abs(np.diff(times_s, prepend=last_s) * sfreq - 1) > BREAK_PERIODS
            breaks |= np.diff(numbers, prepend=last) != 1
            is_end = np.append(breaks[1:], True)[: len(breaks)]
            for at in np.flatnonzero(breaks | is_end | (numbers % every == 0)):
                knots += [{}] if breaks[at] else []
                last = int(numbers[at])
                last_s = float(times_s[at])
                knots[-1][last] = last_s
        return [(np.array(list(own), float), np.array(list(own.values()))) for own in knots]


Run = AmplifierRun | CopiedRun


def copied_runs(recordings: list[SiteRecording], site: str, amplifier: str) -> list[CopiedRun]:
    """The runs of the site that got most of this amplifier."""
    found: dict[str, list[CopiedRun]] = {}
    name = copy_name(site, amplifier)
    for recording in recordings:
        number = recording.find("EEG", name) or recording.find("MEG", name)
        if number and len(run := CopiedRun(recording, site, amplifier, number)):
            found.setdefault(recording.site, []).append(run)
    return max(found.values(), key=lambda runs: sum(map(len, runs)), default=[])
