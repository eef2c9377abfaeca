"""What a recording holds besides plain XDF. docs/outputs.md describes it for users."""

from collections.abc import Iterable
from typing import Literal

import msgspec

from dyadlink.config import Analysis
from dyadlink.notices import Code, Notice, Severity
from dyadlink.recording.xdf.chunks import Xml
from dyadlink.signals import Block, Channel, Layout, Signal

FORMAT_VERSION = 1


class Stream(msgspec.Struct, frozen=True):
    """One stream of the XDF file. With no `layout` it holds texts.

    `clock` is the clock of its stamps; the file's offsets take either to session time.
    """

    name: str
    type: str
    layout: Layout | None = None
    clock: Literal["local", "session"] = "session"
    signal: Signal | None = None

    @property
    def channel_format(self) -> str:
        if self.layout is None:
            return "string"
        return "double64" if self.layout.dtype == "float64" else "float32"

    def check(self, block: Block) -> None:
        """Refuses a block that would be written as other channels or other samples."""
        shape = (len(self.layout.channels) if self.layout else 0, len(block))
        if block.data.shape != shape:
            raise ValueError(f'"{self.name}" must be given as {shape}, not {block.data.shape}.')

    def header(self) -> Xml:
        channels = self.layout.channels if self.layout else (Channel("text", "misc", "none"),)
        described: list[Xml] = [_describe(channel) for channel in channels]
        return {
            "name": self.name,
            "type": self.type,
            "channel_count": len(channels),
            "nominal_srate": self.layout.sfreq if self.layout else 0,
            "channel_format": self.channel_format,
            "source_id": f"dyadlink:{self.name}",
            "desc": {
                "channels": {"channel": described},
                # The stamps are fitted already, and pyxdf's own dejittering would close up gaps.
                "synchronization": {"can_drop_samples": "true"},
                "dyadlink": msgspec.json.encode(self).decode(),
            },
        }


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


class Told(Event, tag="notice"):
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
    def of(cls, notice: Notice, shown: str) -> "Told":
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


class Logged(Event, tag="audio"):
    """Something that the audio process did: see docs/audio.md."""

    what: str
    subject: str
    value: float


def numbers_stream(name: str, stream_type: str, units: dict[str, str], local: bool) -> Stream:
    """A stream of measurements that come at no regular rate."""
    channels = tuple(Channel(label, "misc", unit) for label, unit in units.items())
    return Stream(
        name, stream_type, Layout(0, channels, "float64"), "local" if local else "session"
    )


def _describe(channel: Channel) -> Xml:
    kind = {"mag": "MEG", "grad": "MEG"}.get(channel.type, channel.type.upper())
    described: dict[str, str | Xml] = {"label": channel.name, "type": kind, "unit": channel.unit}
    if channel.loc:
        millimetres = [1000 * metres for metres in channel.loc[:3]]
        described["location"] = dict(zip("XYZ", millimetres, strict=False))
    return described
