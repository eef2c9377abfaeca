"""Uses another site's raw-data copy for an amplifier whose own recording was not given."""

import math

import mne
import numpy as np

from dyadlink.assessment.impossible import PossibleValues
from dyadlink.export.alignment.amplifier import AmplifierRun
from dyadlink.export.alignment.recorded_samples import scan_samples
from dyadlink.export.dataset.timeline import Knots, Segment
from dyadlink.recording.events import Copied, copy_name
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats, to_info
from dyadlink.text import quote

KNOT_EVERY_S = 1.0
# A timestamp that is further than this many sample periods from its place begins a new segment.
BREAK_PERIODS = 0.5


class CopiedRun:
    """A raw-data copy of an amplifier at `site`, with the interface of `AmplifierRun`.

    The samples are the original's. Their times are the live estimates of its site, since the copy
    lacks what an offline fit needs.
    """

    def __init__(self, recording: SiteRecording, site: str, name: str, number: int) -> None:
        self.recording = recording
        self.site = site
        self.name = name
        self._number = number
        self.layout = recording.layout(number)
        stream = recording.streams[number].name
        events = [event for _, event in recording.events(Copied) if event.stream == stream]
        self._original = events[-1].original if events else None
        self.delay_s = self._original.delay_s if self._original else 0.0
        self.unsynchronised_s: list[tuple[float, float]] = []
        self._knots = self._find_knots()
        self.not_finite = scan_samples(recording, number, np.zeros(0)).not_finite
        self.notes = [
            f"Amplifier {quote(name)} at {site} is taken from the copy at {recording.site}. Its "
            "times are the live estimates, with no offline fit, no check of the site's clock "
            f"and no delay from a timecode or audio copy. Give the recording of {site} for those."
        ]
        self._info = self._read_info()

    def __len__(self) -> int:
        """The number of usable samples."""
        return sum(int(samples[-1] - samples[0]) + 1 for samples, _ in self._knots)

    @property
    def stop_s(self) -> float:
        last_s = max(float(knots.times_s[-1]) for knots in self._knots)
        return last_s + 0.5 / self.layout.sfreq

    def summary(self) -> str:
        return f"From the copy at {self.recording.site}, timed as it was live."

    def info(self) -> mne.Info:
        return self._info or to_info(self.layout.channels, self.layout.sfreq)

    def segments(self, rows: list[int]) -> list[Segment]:
        possible = PossibleValues([self.layout.channels[row] for row in rows])

        def read(start: int, stop: int) -> Floats:
            return possible.or_nan(self.recording.samples(self._number, start, stop).data[rows])

        return [Segment(k.samples, k.times_s, self.layout.sfreq, read) for k in self._knots]

    def marker_s(self, live_s: float) -> float:
        """Its own markers were timed as its samples were."""
        return live_s

    def report(self) -> dict[str, object]:
        """Its entry under `runs` in export.json."""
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

    def _read_info(self) -> mne.Info | None:
        """The original's `Info`, if it came with the copy and is usable. Adds a note if not."""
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

    def _find_knots(self) -> list[Knots]:
        """Reads the copy once, and keeps each segment's timestamps: one a second, and the ends.

        Samples that are NaN throughout are a file's gaps, or damage, and lie between segments.
        """
        sfreq = self.layout.sfreq
        rows = [row for row, channel in enumerate(self.layout.channels) if channel.type != "stim"]
        knot_step = math.ceil(KNOT_EVERY_S * sfreq)
        segments: list[dict[int, float]] = []  # timestamps by sample number
        block_start = 0
        last_sample = -2  # so that the very first sample is a break
        last_s = -math.inf
        for block in self.recording.blocks(self._number):
            has_data = ~np.isnan(block.data[rows or slice(None)]).all(axis=0)
            samples = block_start + np.flatnonzero(has_data)
            times_s = block.times_s[has_data]
            block_start += len(block)
            if not len(samples):
                continue

            periods = np.diff(times_s, prepend=last_s) * sfreq
            is_break = abs(periods - 1) > BREAK_PERIODS
            is_break |= np.diff(samples, prepend=last_sample) != 1
            may_end_segment = np.append(is_break[1:], True)
            is_knot = is_break | may_end_segment | (samples % knot_step == 0)
            for at in np.flatnonzero(is_knot):
                if is_break[at]:
                    segments.append({})
                segments[-1][int(samples[at])] = float(times_s[at])
            last_sample = int(samples[-1])
            last_s = float(times_s[-1])
        return [Knots(np.array(list(own), float), np.array(list(own.values()))) for own in segments]


Run = AmplifierRun | CopiedRun


def copied_runs(recordings: list[SiteRecording], site: str, amplifier: str) -> list[CopiedRun]:
    """The copies of this amplifier at the site that received most of its samples."""
    by_receiver: dict[str, list[CopiedRun]] = {}
    name = copy_name(site, amplifier)
    for recording in recordings:
        number = recording.find("EEG", name) or recording.find("MEG", name)
        if not number:
            continue
        run = CopiedRun(recording, site, amplifier, number)
        if len(run):
            by_receiver.setdefault(recording.site, []).append(run)
    return max(by_receiver.values(), key=lambda runs: sum(map(len, runs)), default=[])
