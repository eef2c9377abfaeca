"""The plain facts about a session, from which `verdict.assess` makes its assessment.

A running site gathers them as it goes, and `export.assessing` gathers them from recordings. All
times are seconds from the session's start. What is not over yet may end at infinity.
"""

import enum

from msgspec import Struct

from dyadlink.assessment.quality import SignalKind, SignalQuality
from dyadlink.notices import Notice

# A start and a stop.
TimeSpan = tuple[float, float]


class ParticipantFacts(Struct, frozen=True):
    """A participant, with the signals that the session file has their site record.

    An expected signal of which there is no `SignalQuality` counts as missing throughout.
    """

    name: str
    site: str
    expected: tuple[SignalKind, ...]


class AbsenceCause(enum.StrEnum):
    """Why a site was not recording."""

    JOINED_LATE = "joined_late"
    CRASHED = "crashed"  # its run ended, and its recording was not closed
    STOPPED = "stopped"  # it ended cleanly, and the session went on


class Absence(Struct, frozen=True):
    """A time in which a site was not recording. A crash at the very end leaves an empty one."""

    start_s: float
    stop_s: float
    cause: AbsenceCause


class TimedProblem(Struct, frozen=True):
    """A problem that arose at a site. An alarm has `stop_s` once it has cleared."""

    notice: Notice
    start_s: float
    stop_s: float | None = None


class FileDamage(Struct, frozen=True):
    """A file that is not as it was written. `text` is a sentence, and `spans` are what it lacks.

    An audio file has its `signal`, and its `participant` if it is one person's.
    """

    text: str
    spans: tuple[TimeSpan, ...] = ()
    participant: str | None = None
    signal: SignalKind | None = None


class SiteFacts(Struct, frozen=True):
    """How complete one site's part of the session is.

    Without `is_known` nothing vouches for it: its recording was not given, or it cannot be reached.
    `unsynchronised` is when its clock was not checked against session time. `problems` are its
    own, not those that it repeats from other sites.
    """

    name: str
    is_known: bool = True
    has_failed: bool = False
    absences: tuple[Absence, ...] = ()
    unsynchronised: tuple[TimeSpan, ...] = ()
    clock_bound_ms: float | None = None
    damage: tuple[FileDamage, ...] = ()
    problems: tuple[TimedProblem, ...] = ()


class LinkOutage(Struct, frozen=True):
    """A time in which `site` had no link to `peer`. Both ends may tell of the same one."""

    site: str
    peer: str
    start_s: float
    stop_s: float


class AudioPathFacts(Struct, frozen=True):
    """One site's microphones as played at a site with earphones.

    `delay_ms` is the median without the added delay, or None if nothing was ever played.
    `dropouts` are the times at which audio was concealed or absent.
    """

    sender: str
    listener: str
    delay_ms: float | None
    dropouts: tuple[TimeSpan, ...] = ()


class RouteSpan(Struct, frozen=True):
    """What the mixer did with one person's microphone for one participant, over some time.

    `gain_db` has the routes, trims, mutes and talkback in it, and is minus infinity for "off".
    `is_planned` says that this is the gain of the session file, with no control changing it.
    """

    speaker: str
    listener: str
    start_s: float
    stop_s: float
    gain_db: float
    added_delay_ms: float = 0.0
    is_planned: bool = True


class BlockProgress(Struct, frozen=True):
    """One block of the protocol, and the times in which it ran. Pauses split those.

    `replaced` are the times of its runs that the operator had repeated, and `also_ran` those of any
    other runs, which a jump back leaves. `speakers` are those whose role in it is to speak.
    """

    number: int
    label: str
    planned_s: float
    ran: tuple[TimeSpan, ...] = ()
    is_practice: bool = False
    replaced: tuple[TimeSpan, ...] = ()
    also_ran: tuple[TimeSpan, ...] = ()
    speakers: tuple[str, ...] = ()

    @property
    def ran_s(self) -> float:
        return sum(stop_s - start_s for start_s, stop_s in self.ran)


class LabLimits(Struct, frozen=True):
    """Those of `[calibration.limits]` that a session can be held to. None is no limit."""

    clock_bound_ms: float | None = None
    audio_delay_ms: float | None = None
    audio_dropouts_percent: float | None = None


class SessionFacts(Struct, frozen=True):
    """All that is known of a session's first `seconds`.

    Without `is_over` the session goes on, so the blocks that are yet to come are not missed.
    The first of `sites` keeps session time. `blocks` is empty if there is no protocol. In a
    calibration nobody talks, and the audio is probes, so voices and routes are not judged.
    `unchecked` is a sentence on data that are there, and could not be assessed.
    """

    seconds: float
    participants: tuple[ParticipantFacts, ...]
    sites: tuple[SiteFacts, ...]
    qualities: tuple[SignalQuality, ...]
    is_over: bool = True
    outages: tuple[LinkOutage, ...] = ()
    audio_paths: tuple[AudioPathFacts, ...] = ()
    routes: tuple[RouteSpan, ...] = ()
    blocks: tuple[BlockProgress, ...] = ()
    limits: LabLimits = LabLimits()
    is_calibration: bool = False
    unchecked: str = ""
