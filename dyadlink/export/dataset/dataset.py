"""What every exported format and the offline analysis start from."""

import datetime
from dataclasses import dataclass

import mne

from dyadlink.export.dataset.timeline import Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.export.dataset.triggers import Codes
from dyadlink.recording.events import Calibrated
from dyadlink.signals import Floats

GAP = "BAD_gap"
UNSYNCHRONISED = "BAD_unsynchronised"
# Their values are sets of bits, between which there is nothing to interpolate.
CODE_TYPES = ("stim", "syst")


@dataclass(frozen=True)
class BadSpan:
    """In seconds from the start."""

    onset_s: float
    duration_s: float
    reason: str


@dataclass(frozen=True)
class AlignedMarker:
    """In seconds from the start. It can lie before that, or after the end."""

    onset_s: float
    text: str
    site: str
    source: str


@dataclass(frozen=True)
class AlignedBrain:
    """One participant.

    `timing` says how each run of their amplifier was put on the clock; `summary`, in a sentence.
    """

    site: str
    amplifier: str
    info: mne.Info
    track: Track
    codes: dict[int, Codes]
    bad_spans: list[BadSpan]
    timing: list[dict[str, object]]
    summary: str

    def read(self, start: int, stop: int) -> Floats:
        """(channels, samples) in SI units."""
        data = self.track.read(start, stop)
        for row, codes in self.codes.items():
            data[row] = codes.read(start, stop)
        return data


@dataclass(frozen=True)
class AlignedSound:
    """At its own rate, and with the brains' start and clock. `name` is as in "spoken by p1"."""

    site: str
    name: str
    track: Track
    bad_spans: list[BadSpan]


@dataclass(frozen=True)
class SessionUtc:
    """When the session started, and what says so. A computer's own clock has no bound."""

    start: datetime.datetime
    source: str
    bound_s: float | None


@dataclass(frozen=True)
class SourceRun:
    """One site's run: what it was set up with. `software` has versions by name."""

    file: str
    site: str
    session_file: str
    software: dict[str, str]
    calibration: Calibrated | None


@dataclass(frozen=True)
class Dataset:
    """Samples stay in the recordings until they are read. `notes` are for the user."""

    name: str
    session_id: str
    timebase: Timebase
    utc: SessionUtc
    brains: dict[str, AlignedBrain]
    sounds: list[AlignedSound]
    markers: list[AlignedMarker]
    notes: list[str]
    sources: list[SourceRun]


def bad_spans(track: Track, unsynchronised_s: list[tuple[float, float]]) -> list[BadSpan]:
    """Takes ranges of session time."""
    base = track.timebase
    spans = [BadSpan(a / base.sfreq, (b - a) / base.sfreq, GAP) for a, b in track.gaps]
    for since_s, until_s in unsynchronised_s:
        onset_s = max(0.0, since_s - base.start_s)
        end_s = min(base.seconds, until_s - base.start_s)
        spans += [BadSpan(onset_s, end_s - onset_s, UNSYNCHRONISED)] if end_s > onset_s else []
    return sorted(spans, key=lambda span: span.onset_s)
