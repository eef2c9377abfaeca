"""Every type of event in a recording, and when it is written.

An event is a site's own note of something that happened to it. It is one sample of the XDF stream
`events`: JSON whose field `event` is the type's tag, timestamped in the site's local clock. Tags
and fields are a stored format, which docs/outputs.md describes for users.

`Recorder.add_event` writes one, and `SiteRecording.events` reads those of one type. Markers are
not events: all sites share them, and `markers.py` writes them.

The sections below are: the session, notices, audio, amplifiers, raw-data copies, the session
clock, triggers, and calibration.
"""

import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import msgspec
from msgspec import field

from dyadlink.config import Analysis
from dyadlink.notices import Code, Notice, Severity
from dyadlink.recording.streams import Stream
from dyadlink.signals import Channel, Signal
from dyadlink.sync.triggers.timecode import TrainPayload, WrittenTrain

if TYPE_CHECKING:
    import mne

EVENTS = Stream("events", "Events", clock="local")


class Event(msgspec.Struct, tag_field="event"):
    """The base of all event types."""


# --- The session ---


class Started(Event, tag="started"):
    """Written once, when the session starts or this site joins it.

    A file without it is not taken for a recording. `start_s` and `joined_s` are in session time,
    and differ if the site joined late. `unix_time_s` is the start by the wall clock. `signals`
    lists everything on the grid, in order. `session_file` is that file's whole text.
    """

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
        """The analysis settings that the session ran with."""
        return Analysis.model_validate(self.analysis)


class Ended(Event, tag="ended"):
    """Written when the site stops cleanly, so a crash leaves none. `stop_s` is in session time."""

    stop_s: float


# --- Notices ---


class NoticeEvent(Event, tag="notice"):
    """Written for every notice that the operator is shown. `text` is the whole message.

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
        """The event for a notice, of which the operator saw the message `shown`."""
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
        """Rebuilds the notice. `sites` are those that one with no code may have come from."""
        fallback = Severity.WARNING if self.is_problem else Severity.INFO
        if self.code is None:
            return _legacy_notice(self.text, fallback, recorded_at, sites)
        severity = next((known for known in Severity if known == self.severity), fallback)
        site = self.site or recorded_at
        return Notice(
            Code(self.code), severity, self.cause, self.remedy, site, self.participant, self.subject
        )


def _legacy_notice(text: str, severity: Severity, recorded_at: str, sites: Iterable[str]) -> Notice:
    """In a recording with no codes, only a prefix shows that a notice came from another site."""
    for site in sites:
        prefix = f"At {site}: "
        if site != recorded_at and text.startswith(prefix):
            return Notice(Code.UNKNOWN, severity, text.removeprefix(prefix), site=site)
    return Notice(Code.UNKNOWN, severity, text, site=recorded_at)


# --- Audio ---


class SoundBegun(Event, tag="sound_file"):
    """Written for each new WAV file, once its first frames are on the disk.

    `clock` names the `AudioClock` stream that timestamps the track. That stream counts frames
    through all files of the track, and this file begins with its frame `first_frame`.
    """

    file: str
    clock: str
    first_frame: int
    sfreq: float


class AudioEvent(Event, tag="audio"):
    """Written for each glitch in the audio, and for each measured sampling rate or latency.

    docs/audio.md lists the values of `what`, each with the meaning of `subject` and `value`.
    """

    what: str
    subject: str
    value: float


class ControlApplied(Event, tag="control"):
    """Written when a control of the mixer takes effect at a site with earphones.

    `given_s` is when the operator gave it, in session time. Of two controls on one thing, the one
    given later holds. The first event has the session file's `added_delay_ms`, and no `given_s`.
    """

    action: Literal["mute", "talkback", "gain", "delay", "play"]
    subject: str
    target: str
    value: float
    given_s: float | None


# --- Amplifiers ---


class AmplifierEvent(Event, tag="amplifier"):
    """Written when an amplifier is opened. The timestamps of `stream` have `delay_s` subtracted.

    `info_fif` is its `mne.Info` as a compressed FIF file, or empty if the source has none. FIF
    takes only ASCII names, so `renamed` maps each substitute name to the true one.
    """

    amplifier: str
    stream: str
    delay_s: float
    info_fif: bytes = b""
    maxshield: bool = False
    renamed: dict[str, str] = field(default_factory=dict)

    def info(self) -> "mne.Info | None":
        """The amplifier's `mne.Info`, with the true channel names, if one was stored."""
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
    """Written when the timestamps of `stream` step, just before its sample number `sample`.

    `step_s` is the step beyond one sample period. `kind` is "gap" if that much time may really
    have passed, and "jump" if the device's clock must have jumped. `lost` is how many samples the
    driver counted as missing there, or 0 if it cannot count them.
    """

    amplifier: str
    stream: str
    kind: Literal["gap", "jump"]
    sample: int
    step_s: float
    lost: int = 0


class MistimedEvent(Event, tag="amplifier_mistimed"):
    """Written some seconds after an amplifier's live times may have been over 1 ms off.

    Each of `spans_s` is a start and a stop in session time.
    """

    amplifier: str
    spans_s: list[tuple[float, float]]


# --- Raw-data copies of another site's amplifiers, with share = "full" ---


class Copied(Event, tag="copy"):
    """Written when another site begins to send a raw-data copy, which is recorded as `stream`.

    `original` is the amplifier's event in the own recording of `site`.
    """

    site: str
    stream: str
    original: AmplifierEvent


class CopyGap(Event, tag="copy_gap"):
    """Written when the copy `stream` lacks samples of the original, just before its `sample`.

    `lost` is how many, or None if the other site was restarted.
    """

    stream: str
    sample: int
    lost: int | None


def copy_name(site: str, amplifier: str) -> str:
    """The name of the stream that holds a raw-data copy."""
    return f"copy of {site} {amplifier}"


# --- The session clock, which is the first site's ---


class Unsynchronised(Event, tag="unsynchronised"):
    """Written when this site's clock has gone unchecked against the first site's for too long.

    `from_s` is the last check, in session time.
    """

    from_s: float


class Resynchronised(Event, tag="resynchronised"):
    """Written when the clock is checked again, with the unchecked span in session time."""

    from_s: float
    to_s: float


class TimeTakenBack(Event, tag="time_taken_back"):
    """Written by the first site when it rejoins with another clock, as after a reboot.

    It has recovered session time from `site`. `offset_s` is session time minus its new local time.
    Session time before and after the restart can differ by up to `bound_s`.
    """

    site: str
    offset_s: float
    bound_s: float


class TimeSetAnew(Event, tag="time_set_anew"):
    """Written by each other site when the first site has recovered session time.

    Its timestamp lies just before the first probe of that site's new clock.
    """


# --- Triggers ---


class _TriggerOfMarker(Event):
    """The fields that name a marker and its trigger code. `marker_s` is in session time."""

    code: int | None
    text: str
    site: str
    source: str
    marker_s: float


class TriggerSent(_TriggerOfMarker, tag="trigger"):
    """Written when a marker's code has been written to the trigger box.

    The write lasted `took_s`. The event's timestamp is its middle, `late_s` after the marker.
    """

    late_s: float
    took_s: float


class TriggerNotSent(_TriggerOfMarker, tag="trigger_not_sent"):
    """Written when a marker that should get a trigger pulse gets none. `why` is the reason."""

    why: str


class TriggerSeen(Event, tag="trigger_seen"):
    """Written when an amplifier's trigger channel shows a code that this site sent.

    The event's timestamp is the pulse's first sample, `delay_s` after the write.
    """

    code: int
    amplifier: str
    delay_s: float


class TrainWritten(Event, tag="timecode"):
    """Written after each timecode pulse train that the trigger box has sent in the session.

    The train encodes `unix_ms` and `site_number`. Rising edge i came within `took_s[i] / 2` of
    `edges_s[i]`, in the local clock.
    """

    unix_ms: int
    site_number: int | None
    edges_s: list[float]
    took_s: list[float]

    def train(self) -> WrittenTrain:
        return WrittenTrain(TrainPayload(self.unix_ms, self.site_number), self.edges_s, self.took_s)


# --- Calibration ---


class Calibrating(Event, tag="calibrating"):
    """Written at the start of a calibration, with the settings of `[calibration]`.

    The audio of such a recording is probes and tones, and is not routed as the session file says.
    """

    settings: dict[str, object]


class Calibrated(Event, tag="calibration_applied"):
    """Written at the start of a session in which the site takes delays from a calibration's file.

    `text` is what the operator was shown. `content` is the file's whole text.
    """

    file: str
    sha256: str
    measured_at: str
    verdict: str
    amplifier_delays_ms: dict[str, float]
    unreported_ms: float | None
    text: str
    content: str
