"""The aligned data set, from which every exported format and the offline analysis start."""

import datetime
from dataclasses import dataclass, field

import mne
import numpy as np

from dyadlink.assessment.findings import Assessment
from dyadlink.assessment.quality import Reason, SignalQuality
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.export.dataset.triggers import Codes
from dyadlink.recording.events import Calibrated
from dyadlink.signals import Floats

GAP = "BAD_gap"
UNSYNCHRONISED = "BAD_unsynchronised"
# The values of these channel types are sets of bits, which cannot be interpolated.
CODE_TYPES = ("stim", "syst")


@dataclass(frozen=True)
class BadSpan:
    """Samples that are missing, misplaced or spoiled. `onset_s` is from the session's start."""

    onset_s: float
    duration_s: float
    reason: str


@dataclass(frozen=True)
class AlignedMarker:
    """A marker. `onset_s` counts from the session's start, and can lie outside the session."""

    onset_s: float
    text: str
    site: str
    source: str


@dataclass(frozen=True)
class AlignedBrain:
    """One participant's EEG or MEG data, with the amplifier's shared channels.

    `codes` has the trigger channels by their row. `timing` has the entry in export.json for each
    run of the amplifier, and `summary` says the same in a sentence. `channel_spans` has the rows
    that are bad only in a span, and `bad_reasons` says by row why a channel of `info` is bad.
    """

    site: str
    amplifier: str
    info: mne.Info
    track: Track
    # The same with the NaN and infinity that are gaps in `track`, for the assessment to name.
    recorded: Track
    codes: dict[int, Codes]
    bad_spans: list[BadSpan]
    timing: list[dict[str, object]]
    summary: str
    channel_spans: dict[BadSpan, list[int]] = field(default_factory=dict)
    bad_reasons: dict[int, list[Reason]] = field(default_factory=dict)

    def spans_with_channels(self, ch_names: list[str]) -> list[tuple[BadSpan, list[str]]]:
        """Every bad span, with the names of its channels. With none, it is in all of them."""
        spans: list[tuple[BadSpan, list[str]]] = [(span, []) for span in self.bad_spans]
        for span, rows in self.channel_spans.items():
            spans.append((span, [ch_names[row] for row in rows]))
        return spans

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples) in SI units."""
        data = self.track.read(start, stop)
        for row, codes in self.codes.items():
            data[row] = codes.read(start, stop)
        return data


@dataclass(frozen=True)
class AlignedSound:
    """An audio track, such as "spoken by p1": on the common clock, at its own sampling rate."""

    site: str
    name: str
    track: Track
    bad_spans: list[BadSpan]


@dataclass(frozen=True)
class SessionUtc:
    """When the session started, and by which clock. A wall clock has no error bound."""

    start: datetime.datetime
    source: str
    bound_s: float | None


@dataclass(frozen=True)
class SourceRun:
    """What one run of a site was set up with. `software` has versions by name."""

    file: str
    site: str
    session_file: str
    software: dict[str, str]
    calibration: Calibrated | None


@dataclass(frozen=True)
class Dataset:
    """One session on one clock. Its samples stay in the recordings until they are read.

    `brains` go by participant. `notes` are sentences for the user. `quality` has the assessment of
    each participant's signals, and `assessment` the verdict on the whole.
    """

    name: str
    session_id: str
    timebase: Timebase
    utc: SessionUtc
    brains: dict[str, AlignedBrain]
    sounds: list[AlignedSound]
    markers: list[AlignedMarker]
    notes: list[str]
    sources: list[SourceRun]
    quality: tuple[SignalQuality, ...] = ()
    assessment: Assessment | None = None

    @property
    def markers_inside(self) -> list[AlignedMarker]:
        """The markers from the start to the end, which a data file can hold."""
        return [marker for marker in self.markers if 0 <= marker.onset_s <= self.timebase.seconds]


def bad_spans(track: Track, unsynchronised_s: list[tuple[float, float]]) -> list[BadSpan]:
    """The track's gaps, and these ranges of session time, in the order of their onsets."""
    timebase = track.timebase
    spans = [
        BadSpan(start / timebase.sfreq, (stop - start) / timebase.sfreq, GAP)
        for start, stop in track.gaps
    ]
    for since_s, until_s in unsynchronised_s:
        onset_s = max(0.0, since_s - timebase.start_s)
        end_s = min(timebase.seconds, until_s - timebase.start_s)
        if end_s > onset_s:
            spans.append(BadSpan(onset_s, end_s - onset_s, UNSYNCHRONISED))
    return sorted(spans, key=lambda span: span.onset_s)


def electrode_positions(info: mne.Info) -> dict[str, Floats]:
    """(3,) in metres, for each EEG channel that has a position."""
    positions = {}
    for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        position = channel["loc"][:3]
        if kind == "eeg" and np.isfinite(position).all() and position.any():
            positions[channel["ch_name"]] = position.copy()
    return positions
