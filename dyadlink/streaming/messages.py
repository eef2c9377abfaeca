"""The messages that sites exchange on the link's own channels.

These types are the wire format: their tags and their fields' encoded names must not change within
a protocol version. Every list and text has a limit, since a peer's message is not trusted. Audio
has a format of its own (`audio/packet.py`), and so have raw data (`bulk.py`).
"""

from collections.abc import Iterable
from typing import Annotated, Literal, TypeAlias

import numpy as np
from msgspec import Meta, Struct, field
from msgspec.structs import replace

from dyadlink.notices import Code, Notice, Severity
from dyadlink.signals import (
    MAX_CHANNELS,
    MAX_MARKER_BYTES,
    MAX_SFREQ,
    Channel,
    GridBlock,
    Seconds,
    SessionMarker,
    Signal,
    Text,
)
from dyadlink.streaming.codec import Codec

# The limit of `Seconds`: three centuries, which is beyond any clock's reading.
MAX_TIME_S = 1e10
# How many of the operators' actions a protocol can have.
MAX_MOVES = 1000
# For `State.runs`, which is some hundred bytes in a session with no fault.
MAX_RUN_FACTS_BYTES = 60_000
# For the names in a `NoticeTag`: room for a host's name.
MAX_TAG_LENGTH = 256

Count: TypeAlias = Annotated[int, Meta(ge=0, le=2**53)]
TagText: TypeAlias = Annotated[str, Meta(max_length=MAX_TAG_LENGTH)]
Decibels: TypeAlias = Annotated[float, Meta(ge=-1000, le=1000)]
Channels: TypeAlias = Annotated[tuple[Channel, ...], Meta(min_length=1, max_length=MAX_CHANNELS)]
Signals: TypeAlias = Annotated[list[tuple[Signal, Channels]], Meta(max_length=300)]


class RawStreamInfo(Struct, frozen=True):
    """An amplifier whose raw data will follow. `opened` is its `AmplifierEvent`, as MessagePack."""

    name: Text
    sfreq: Annotated[float, Meta(ge=1, le=MAX_SFREQ)]
    channels: Channels
    dtype: Literal["float32", "float64"]
    opened: bytes


class Hello(Struct, tag="Hello"):
    """A site's introduction: the signals that it will send, and the settings that must agree.

    `instance_id` identifies the site's process, and is new after a restart. `length_s` is how long
    its files last if it has only files to play, and None otherwise.
    """

    instance_id: Text = field(name="run")
    settings: Annotated[dict[Text, str], Meta(max_length=2000)]
    signals: Signals
    has_devices: bool
    length_s: Seconds | None
    amplifiers: Annotated[list[RawStreamInfo], Meta(max_length=16)] = []


class Start(Struct, frozen=True):
    """The session that a site is in, and its start in session time."""

    session_id: Text
    start_s: Seconds


class StreamHealth(Struct):
    """How many samples of a stream are recorded, and its effective sampling rate."""

    name: Text
    samples: Count
    sfreq: Annotated[float, Meta(ge=0, le=100 * MAX_SFREQ)] | None = None


class VoiceHealth(Struct):
    """How the audio from another site arrives."""

    site: Text
    delay_s: Seconds | None
    dropouts: Count
    concealed_s: Seconds


class NoticeTag(Struct, frozen=True):
    """The fields of a notice whose message crosses in `problems` or `warnings`.

    The code and the severity are strings, since a later release may know more of them. The first
    `text_length` characters of the message are its text; a space and the remedy follow.
    """

    code: TagText = Code.UNKNOWN.value
    severity: TagText = ""
    subject: TagText = ""
    participant: TagText | None = None
    text_length: Count = 0

    @classmethod
    def of(cls, notice: Notice) -> "NoticeTag":
        return cls(
            code=notice.code.value,
            severity=notice.severity.value,
            subject=notice.subject[:MAX_TAG_LENGTH],
            participant=notice.participant and notice.participant[:MAX_TAG_LENGTH],
            text_length=len(notice.text),
        )

    def notice(self, message: str, site: str, usual: Severity) -> Notice:
        """Rebuilds a peer's notice, which is a problem whatever the tag says.

        It has the `usual` severity if the tag's is not known.
        """
        severities = (Severity.WARNING, Severity.ALARM, Severity.FAILURE)
        severity = next((known for known in severities if known == self.severity), usual)
        text = message[: self.text_length]
        remedy = message[self.text_length + 1 :]
        if not text or not remedy or f"{text} {remedy}" != message:
            text = message
            remedy = ""
        return Notice(Code(self.code), severity, text, remedy, site, self.participant, self.subject)


class SiteHealth(Struct):
    """How a site is doing. `problems` are the messages of its active alarms."""

    streams: Annotated[list[StreamHealth], Meta(max_length=200)] = []
    voices: Annotated[list[VoiceHealth], Meta(max_length=8)] = []
    problems: Annotated[list[Text], Meta(max_length=50)] = []
    audio_is_open: bool = False
    clock_bound_s: Seconds | None = None
    clock_age_s: Seconds | None = None
    # UTC minus session time by this site's NTP servers, and NTP's own error bound on that.
    utc_offset_s: Seconds | None = None
    utc_bound_s: Seconds | None = None
    # The rest is for the monitor. `warnings` are the latest problems that had no end to wait for.
    warnings: Annotated[list[Text], Meta(max_length=10)] = []
    stalled: Annotated[list[Text], Meta(max_length=200)] = []
    troubled: Annotated[list[Literal["disk", "sound"]], Meta(max_length=2)] = []
    has_failed: bool = False
    levels: Annotated[dict[Text, Decibels], Meta(max_length=200)] = {}
    dead_microphones: Annotated[list[Text], Meta(max_length=200)] = []
    disk_free_bytes: Count | None = None
    disk_lasts_s: Seconds | None = None
    # One for each of `problems`, then one for each of `warnings`. An older release sends none.
    notice_tags: Annotated[list[NoticeTag], Meta(max_length=60)] = []

    def with_notices(self, alarms: Iterable[Notice], warnings: Iterable[Notice]) -> "SiteHealth":
        """Returns a copy with `problems`, `warnings` and `notice_tags` made from these."""
        alarms = list(alarms)
        warnings = list(warnings)
        return replace(
            self,
            problems=[notice.message[:MAX_MARKER_BYTES] for notice in alarms],
            warnings=[notice.message[:MAX_MARKER_BYTES] for notice in warnings],
            notice_tags=[NoticeTag.of(notice) for notice in alarms + warnings],
        )

    def notices(self, site: str) -> list[Notice]:
        """Returns the alarms, then the warnings. `site` is the sender, as authenticated."""
        messages = self.problems + self.warnings
        usual = [Severity.ALARM] * len(self.problems) + [Severity.WARNING] * len(self.warnings)
        tags = self.notice_tags
        if len(tags) != len(messages):
            tags = [NoticeTag()] * len(messages)
        return [
            tag.notice(message, site, severity)
            for tag, message, severity in zip(tags, messages, usual, strict=True)
        ]

    def alarms(self, site: str) -> list[Notice]:
        return self.notices(site)[: len(self.problems)]


class OperatorAction(Struct, frozen=True, order=True, array_like=True):
    """What an operator did to the protocol. `time_s` counts from the session's start.

    `index` is the step to start at, to skip, or to jump to with "repeat" or "goto".
    """

    time_s: Seconds
    action: Literal["start", "pause", "resume", "skip", "repeat", "goto"]
    site: Annotated[str, Meta(max_length=64)]
    index: Count = 0


class State(Struct, tag="State"):
    """A site's current state. It is sent several times a second, so a lost one costs nothing.

    `greeted_by` is the `instance_id` in the last `Hello` that the sender has from the receiver.
    `planned_s` is the sender's --duration or, once it runs, the length that it has adopted.
    `runs` says how good its data are, as `site/assessment/runs.py` encodes that.
    `refused_run` is the `instance_id` of a second process of the receiving site, if there is one.
    """

    instance_id: Text = field(name="run")
    greeted_by: Text | None = None
    phase: Literal["opening", "ready", "running", "ended"] = "opening"
    start: Start | None = None
    planned_s: Seconds | None = None
    stop_s: Seconds | None = None
    health: SiteHealth = field(default_factory=SiteHealth)
    runs: Annotated[bytes, Meta(max_length=MAX_RUN_FACTS_BYTES)] = b""
    asks_to_start: bool = False
    all_stop_s: Seconds | None = None
    moves: Annotated[list[OperatorAction], Meta(max_length=MAX_MOVES)] = []
    # A release that lacks this field cannot read a state that has "repeat" or "goto" in `moves`.
    reads_jumps: bool = False
    refused_run: Text | None = None


class Ping(Struct, tag="Ping"):
    """A clock probe. `sent_s` is in the sender's local clock."""

    sent_s: Seconds


class Timekeeping(Struct, frozen=True):
    """A site's session time minus its local clock, the error bound, and its session, if any."""

    session_id: Text | None
    offset_s: Seconds
    bound_s: Annotated[float, Meta(ge=0, le=MAX_TIME_S)]


class Pong(Struct, tag="Pong"):
    """The answer to a `Ping`. The `peer_` times are in the answering site's local clock."""

    sent_s: Seconds
    peer_received_s: Seconds
    peer_sent_s: Seconds
    time: Timekeeping | None = None


class Grid(Struct, tag="Grid"):
    """A block of one signal on the common time grid, from grid point `index` on.

    `samples` is (channels, points) as little-endian float32.
    """

    signal: Signal
    index: Annotated[int, Meta(ge=-(2**41), le=2**41)]
    samples: bytes

    @classmethod
    def of(cls, block: GridBlock) -> "Grid":
        return cls(block.signal, block.index, block.data.astype("<f4").tobytes())

    def block(self, n_channels: int) -> GridBlock:
        """Raises ValueError if the samples are not those of `n_channels`."""
        if not self.samples:
            raise ValueError("a block with no samples")
        data = np.frombuffer(self.samples, "<f4").reshape(n_channels, -1)
        return GridBlock(self.signal, self.index, data)


class Control(Struct, frozen=True, tag="Control"):
    """A command that changes the audio at every site. docs/audio.md lists the actions."""

    time_s: Seconds
    action: Literal["mute", "talkback", "gain", "delay", "play"]
    subject: Text = ""
    target: Text = ""
    value: Annotated[float, Meta(ge=-1e4, le=1e4)] = 0.0


SessionEvent: TypeAlias = SessionMarker | Control


class EventBatch(Struct, tag="Entries"):
    """Markers and controls, numbered from `first`.

    The sender no longer has those before `first_retained`.
    """

    instance_id: Text = field(name="run")
    first_retained: Count = field(name="oldest")
    first: Count
    items: Annotated[list[SessionEvent], Meta(max_length=1000)]


class Ack(Struct, tag="Receipt"):
    """Acknowledges all of that process's markers and controls before number `next_expected`."""

    instance_id: Text = field(name="run")
    next_expected: Count = field(name="stop")


class SessionSnapshot(Struct, tag="Recap"):
    """What a site that joins late must know: all signals, active controls and block markers."""

    signals: Annotated[dict[Text, Signals], Meta(max_length=8)]
    controls: Annotated[list[Control], Meta(max_length=10_000)]
    markers: Annotated[list[SessionMarker], Meta(max_length=10_000)]


Message: TypeAlias = Hello | State | Ping | Pong | Grid | EventBatch | Ack | SessionSnapshot
CODEC: Codec[Message] = Codec(Message, is_versioned=True)
encode = CODEC.encode
decode = CODEC.decode
