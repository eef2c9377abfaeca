"""What is known of one participant's signal: which seconds are usable, and why the rest are not.

All times are seconds from the session's start. The types are frozen msgspec structs, so they can
be sent and stored as they are.

`brain.BrainAssessor` and `sound.SoundAssessor` make a `SignalQuality` from raw chunks:

    duplicates = DuplicateFinder()  # one for all assessors, which one thread then feeds
    brain = BrainAssessor("p1", channels, sfreq, duplicates)
    voice = SoundAssessor("p1", SignalKind.VOICE, sfreq, duplicates)
    brain.push(data, start_s)  # (channels, samples) in SI units, and the first sample's time
    voice.push(samples, start_s)  # (frames,) in full scale
    brain.faults()  # what is wrong at present, as a tuple of `SignalFault`
    brain.quality(until_s).with_marks(marks)  # the session so far

An export's `Dataset.quality` is a tuple of them, for each participant and each kind of signal that
was recorded, with the operator's marks applied.
"""

import enum
import math
from collections.abc import Iterable
from typing import Literal

from msgspec import Struct, structs

# A channel that is bad for this share of the usable time is bad as a whole. Below that, leaving
# out its bad stretches costs less than leaving out the channel.
BAD_CHANNEL_SHARE = 0.2

BrainType = Literal["eeg", "mag", "grad"]


class Reason(enum.StrEnum):
    """Why samples cannot be used."""

    MISSING = "missing"
    NAN = "nan"  # also infinity
    FLAT = "flat"
    RAILING = "railing"
    CLIPPED = "clipped"
    SILENT = "silent"
    MAINS = "mains"
    LOOSE = "loose"
    UNIFORM = "uniform"  # every channel has the same signal
    LOOPED = "looped"  # one buffer, again and again
    MISTIMED = "mistimed"
    DUPLICATE = "duplicate"  # the same samples as another participant's
    MARKED = "marked"  # by an operator
    MUTED = "muted"  # the mixer let no other participant through to these ears


class SignalKind(enum.StrEnum):
    """The signals of a participant that are assessed."""

    BRAIN = "brain"
    VOICE = "voice"
    HEARD = "heard"
    MARKERS = "markers"
    CLOCK = "clock"


class BadStretch(Struct, frozen=True, order=True, omit_defaults=True):
    """A time in which samples cannot be used. For a duplicate, `other` is whose they are too."""

    start_s: float
    stop_s: float
    reason: Reason
    other: str = ""

    @property
    def seconds(self) -> float:
        return self.stop_s - self.start_s


class BadChannel(Struct, frozen=True):
    """A channel, and the stretches in which it was bad while the cap as a whole was not."""

    name: str
    stretches: tuple[BadStretch, ...]

    @property
    def seconds(self) -> float:
        return covered_s(self.stretches)

    @property
    def reasons(self) -> list[Reason]:
        """The reason that holds longest comes first."""
        return list(seconds_by_reason(self.stretches))


class OddAmplitude(Struct, frozen=True):
    """EEG or MEG of one channel type whose size no head gives, from `start_s` to `stop_s`.

    `rms` is the median channel's, taken as SI units. The samples are not bad: most likely their
    unit is wrong, and can be corrected.
    """

    channel_type: BrainType
    rms: float
    start_s: float
    stop_s: float


class SignalFault(Struct, frozen=True, omit_defaults=True):
    """What is wrong at present: with these channels or, if there are none, the whole signal."""

    reason: Reason
    since_s: float
    channels: tuple[str, ...] = ()
    other: str = ""


class OperatorMark(Struct, frozen=True):
    """An operator's word that a stretch is bad: of one channel, or else of the whole signal.

    Without `is_bad` it takes back the earlier marks of that channel or signal in that time. What
    the data themselves show stays.
    """

    participant: str
    is_bad: bool
    channel: str = ""
    start_s: float = 0.0
    stop_s: float = math.inf
    kind: SignalKind = SignalKind.BRAIN


class SignalQuality(Struct, frozen=True):
    """The assessment of one participant's signal over the session's first `seconds`.

    `stretches` spoil the whole signal. They go by their starts, and those of different reasons may
    overlap. `channels` has each channel that was ever bad by itself, of `n_channels` assessed.
    A voice has `speech_s`, the seconds in which its level rose and fell as that of speech does.
    With `has_dropouts`, its digital silences begin in the midst of sound, unlike a noise gate's.
    `bridged` are the EEG channels that have the signal of another.
    """

    participant: str
    kind: SignalKind
    seconds: float
    stretches: tuple[BadStretch, ...] = ()
    channels: tuple[BadChannel, ...] = ()
    n_channels: int = 1
    speech_s: float | None = None
    has_dropouts: bool = False
    odd_amplitudes: tuple[OddAmplitude, ...] = ()
    bridged: tuple[str, ...] = ()

    @property
    def usable_s(self) -> float:
        return max(0.0, self.seconds - covered_s(self.stretches))

    @property
    def unusable_s(self) -> dict[Reason, float]:
        """The seconds that each reason spoils, the most first."""
        return seconds_by_reason(self.stretches)

    @property
    def bad_channels(self) -> list[BadChannel]:
        """The channels that were bad for so long that an analysis should leave them out."""
        spoiled_s = covered_s(self.stretches)
        least_s = BAD_CHANNEL_SHARE * self.usable_s
        return [
            channel
            for channel in self.channels
            if covered_s([*self.stretches, *channel.stretches]) - spoiled_s >= least_s
        ]

    def with_stretches(self, stretches: Iterable[BadStretch]) -> "SignalQuality":
        """Returns it with more bad stretches, such as those that a clock's fit found."""
        return structs.replace(self, stretches=merged([*self.stretches, *stretches], self.seconds))

    def with_marks(self, marks: Iterable[OperatorMark]) -> "SignalQuality":
        """Returns it with those of the marks that are on this signal, applied in their order."""
        marked: dict[str, list[BadStretch]] = {}  # by channel; "" is the whole signal
        for mark in marks:
            if (mark.participant, mark.kind) != (self.participant, self.kind):
                continue
            marked[mark.channel] = without(marked.get(mark.channel, []), mark.start_s, mark.stop_s)
            if mark.is_bad:
                marked[mark.channel].append(BadStretch(mark.start_s, mark.stop_s, Reason.MARKED))
        whole = marked.pop("", [])
        by_name = {channel.name: channel.stretches for channel in self.channels}
        for name, stretches in marked.items():
            by_name[name] = merged([*by_name.get(name, ()), *stretches], self.seconds)
        channels = tuple(BadChannel(name, own) for name, own in by_name.items() if own)
        return structs.replace(self.with_stretches(whole), channels=channels)


def merged(stretches: Iterable[BadStretch], until_s: float) -> tuple[BadStretch, ...]:
    """Returns them in order, cut to 0 to `until_s`, with those of one reason that touch joined."""
    result: list[BadStretch] = []
    latest: dict[tuple[Reason, str], int] = {}  # where in `result` each reason's last one is
    for stretch in sorted(stretches):
        start_s = max(0.0, stretch.start_s)
        stop_s = min(until_s, stretch.stop_s)
        if stop_s <= start_s:
            continue
        at = latest.get((stretch.reason, stretch.other))
        if at is not None and start_s <= result[at].stop_s:
            result[at] = structs.replace(result[at], stop_s=max(stop_s, result[at].stop_s))
        else:
            latest[stretch.reason, stretch.other] = len(result)
            result.append(BadStretch(start_s, stop_s, stretch.reason, stretch.other))
    return tuple(result)


def without(stretches: Iterable[BadStretch], start_s: float, stop_s: float) -> list[BadStretch]:
    """Returns the parts of the stretches that lie outside this time."""
    parts = []
    for stretch in stretches:
        if stretch.start_s < start_s:
            parts.append(structs.replace(stretch, stop_s=min(stretch.stop_s, start_s)))
        if stretch.stop_s > stop_s:
            parts.append(structs.replace(stretch, start_s=max(stretch.start_s, stop_s)))
    return parts


def covered_s(stretches: Iterable[BadStretch]) -> float:
    """The seconds that lie in at least one of the stretches."""
    total_s = 0.0
    reached_s = -math.inf
    for stretch in sorted(stretches):
        total_s += max(0.0, stretch.stop_s - max(stretch.start_s, reached_s))
        reached_s = max(reached_s, stretch.stop_s)
    return total_s


def seconds_by_reason(stretches: Iterable[BadStretch]) -> dict[Reason, float]:
    """The seconds that each reason covers, the most first."""
    by_reason: dict[Reason, list[BadStretch]] = {}
    for stretch in stretches:
        by_reason.setdefault(stretch.reason, []).append(stretch)
    seconds = {reason: covered_s(own) for reason, own in by_reason.items()}
    return dict(sorted(seconds.items(), key=lambda item: -item[1]))
