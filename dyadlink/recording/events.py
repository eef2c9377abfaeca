"""Every type of event in a recording. docs/outputs.md describes them for users."""

import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import msgspec
from msgspec import field

from dyadlink.config import Analysis
from dyadlink.notices import Code, Notice, Severity
from dyadlink.signals import Channel, Signal
from dyadlink.sync.triggers.timecode import TrainPayload, WrittenTrain

if TYPE_CHECKING:
    import mne


class Event(msgspec.Struct, tag_field="event"):
    """Something that happened at a site. The `Events` stream holds each as JSON."""


class Started(Event, tag="started"):
    """The session began; `signals` gives the order of everything on its grid."""

    session_id: str
    name: str
    site: str
    start_s: float
    joined_s: float
    unix_time_s: float
    analysis: dict[str, object]
    signals: list[tuple[Signal, tuple[Channel, ...]]]
    session_file: str

    def settings(self) -> Analysis:
        return Analysis.model_validate(self.analysis)


class Ended(Event, tag="ended"):
    stop_s: float


class NoticeEvent(Event, tag="notice"):
    """What the operator was told. `text` is the whole message, as it was shown.

    The rest are the fields of the `Notice`, whose own text is `cause`. A recording from before
    notices had codes lacks them. They are strings, since a later release may know more values.
    """

    text: str
    is_problem: bool
    code: str | None = None
    area: str | None = None
    severity: str | None = None
    site: str | None = None
    participant: str | None = None
    subject: str = ""
    cause: str = ""
    remedy: str = ""

    @classmethod
    def of(cls, notice: Notice, shown: str) -> "NoticeEvent":
        return cls(
            text=shown,
            is_problem=notice.is_problem,
            code=notice.code.value,
            area=notice.area.value,
            severity=notice.severity.value,
            site=notice.site,
            participant=notice.participant,
            subject=notice.subject,
            cause=notice.text,
            remedy=notice.remedy,
        )

    def notice(self, recorded_at: str, sites: Iterable[str]) -> Notice:
        """`sites` are those that a notice with no code may have come from."""
        usual = Severity.WARNING if self.is_problem else Severity.INFO
        if self.code is None:
            return _legacy_notice(self.text, usual, recorded_at, sites)
        severity = next((known for known in Severity if known == self.severity), usual)
        site = self.site or recorded_at
        return Notice(
            Code(self.code), severity, self.cause, self.remedy, site, self.participant, self.subject
        )


def _legacy_notice(text: str, severity: Severity, recorded_at: str, sites: Iterable[str]) -> Notice:
    """In a recording with no codes, only a prefix tells that a notice came from another site."""
    for site in sites:
        prefix = f"At {site}: "
        if site != recorded_at and text.startswith(prefix):
            return Notice(Code.UNKNOWN, severity, text.removeprefix(prefix), site=site)
    return Notice(Code.UNKNOWN, severity, text, site=recorded_at)


class SoundBegun(Event, tag="sound_file"):
    """Frame numbers in the stream `clock` count from `first_frame` at the start of this file."""

    file: str
    clock: str
    first_frame: int
    sfreq: float


class AudioEvent(Event, tag="audio"):
    """Something that the audio process did: see docs/audio.md."""

    what: str
    subject: str
    value: float


class AmplifierEvent(Event, tag="amplifier"):
    """An amplifier was opened. `delay_s` has been taken off every stamp of `stream`.

    `info_fif` is its `mne.Info` as a compressed FIF file, or empty if the source gave none. FIF
    takes only ASCII names, so `renamed` has the true name for each that stands in for another.
    """

    amplifier: str
    stream: str
    delay_s: float
    info_fif: bytes = b""
    maxshield: bool = False
    renamed: dict[str, str] = field(default_factory=dict)

    def info(self) -> "mne.Info | None":
        import mne  # heavy

        if not self.info_fif:
            return None
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "amplifier-info.fif")
            path.write_bytes(zlib.decompress(self.info_fif))
            info = mne.io.read_info(path, verbose="error")
        with info._unlock():
            info["meas_id"] = None
            info["file_id"] = None
            if self.maxshield:  # FIF keeps this with the samples, not with the description
                info["maxshield"] = True
        mne.rename_channels(info, self.renamed, verbose="error")
        return info


class DiscontinuityEvent(Event, tag="amplifier_break"):
    """The stamps of `stream` step by `step_s` more than a period, just before `sample`.

    `lost` is how many samples the driver counted as missing there, or 0 if it could not.
    """

    amplifier: str
    stream: str
    kind: Literal["gap", "jump"]
    sample: int
    step_s: float
    lost: int = 0


class Unsynchronised(Event, tag="unsynchronised"):
    """This site has not been tied to the first site's clock since `from_s`, in session time."""

    from_s: float


class TimeTakenBack(Event, tag="time_taken_back"):
    """The first site came back with another clock, and has session time from `site`.

    Its time before and after the restart can be apart by `bound_s`.
    """

    site: str
    offset_s: float
    bound_s: float


class TimeSetAnew(Event, tag="time_set_anew"):
    """At the other sites, just before the first probe of a first site that took its time back."""


class Resynchronised(Event, tag="resynchronised"):
    from_s: float
    to_s: float


class Calibrating(Event, tag="calibrating"):
    """This is a calibration: its sound is probes and tones, and its routes are not the file's."""

    settings: dict[str, object]


class Calibrated(Event, tag="calibration_applied"):
    """The delays that the site took from a calibration's file, which has this SHA-256.

    `content` is that file's whole text.
    """

    file: str
    sha256: str
    measured_at: str
    verdict: str
    amplifier_delays_ms: dict[str, float]
    unreported_ms: float | None
    text: str
    content: str


def copy_name(site: str, amplifier: str) -> str:
    return f"copy of {site} {amplifier}"


class Copied(Event, tag="copy"):
    """`stream` is a copy of an amplifier at `site`, whose own recording has `original`."""

    site: str
    stream: str
    original: AmplifierEvent


class CopyGap(Event, tag="copy_gap"):
    """Just before its `sample`, `stream` lacks `lost` samples that the original has.

    `lost` is None where the other site was started again.
    """

    stream: str
    sample: int
    lost: int | None


class TrainWritten(Event, tag="timecode"):
    """Each rising edge came within `took_s / 2` of its time in `edges_s`, in the local clock."""

    unix_ms: int
    site_number: int | None
    edges_s: list[float]
    took_s: list[float]

    def train(self) -> WrittenTrain:
        return WrittenTrain(TrainPayload(self.unix_ms, self.site_number), self.edges_s, self.took_s)


class _OfMarker(Event):
    """`marker_s` is the marker's own time, in session time."""

    code: int | None
    text: str
    site: str
    source: str
    marker_s: float


class TriggerSent(_OfMarker, tag="trigger"):
    """The write lay within `took_s / 2` of the event's time, which is `late_s` after the marker."""

    late_s: float
    took_s: float


class TriggerNotSent(_OfMarker, tag="trigger_not_sent"):
    why: str


class TriggerSeen(Event, tag="trigger_seen"):
    """At the event's time an amplifier showed a code of our own, written `delay_s` earlier."""

    code: int
    amplifier: str
    delay_s: float
