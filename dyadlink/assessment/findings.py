"""What an assessment says: its findings, and the verdict that follows from them."""

import enum
from collections.abc import Iterator

from msgspec import Struct

from dyadlink.assessment.quality import SignalKind, SignalQuality
from dyadlink.notices import Severity

# Of report.json, and of `assessment` in export.json.
FORMAT_VERSION = 1
# Times are stored to the millisecond.
DIGITS = 3


class SessionVerdict(enum.StrEnum):
    """Whether a session can be analysed."""

    USABLE = "usable"  # as it is
    CHECK = "check"  # someone must read the findings, and decide
    UNUSABLE = "unusable"  # not as it was planned


class FindingCode(enum.StrEnum):
    """The stable name of a kind of finding. docs/assessment.md says what each means.

    A finding on a whole signal has the `Reason` that spoils it in place of one of these.
    """

    BAD_CHANNELS = "bad_channels"
    BRIDGED_CHANNELS = "bridged_channels"
    WRONG_UNIT = "wrong_unit"
    NO_DATA = "no_data"
    SITE_UNKNOWN = "site_unknown"
    SITE_ABSENT = "site_absent"
    SITE_CRASHED = "site_crashed"
    SITE_FAILED = "site_failed"
    FILE_DAMAGED = "file_damaged"
    LINK_DOWN = "link_down"
    CLOCK_UNCHECKED = "clock_unchecked"
    CLOCK_BOUND = "clock_bound"

    NO_SPEECH = "no_speech"
    NOT_HEARD = "not_heard"
    AUDIO_NOT_PLAYED = "audio_not_played"
    AUDIO_DROPOUTS = "audio_dropouts"
    AUDIO_DELAY = "audio_delay"
    ADDED_DELAY = "added_delay"
    TALKBACK = "talkback"

    PROTOCOL_UNFINISHED = "protocol_unfinished"
    BLOCK_SKIPPED = "block_skipped"
    BLOCK_REPEATED = "block_repeated"
    BLOCK_RAN_TWICE = "block_ran_twice"
    CUES_DIFFERED = "cues_differed"
    MARKERS_LOST = "markers_lost"
    TRIGGERS_LOST = "triggers_lost"
    STIMULUS_LOST = "stimulus_lost"
    TIMING_DOUBTED = "timing_doubted"
    TIMING_UNCHECKED = "timing_unchecked"
    FILES_DISAGREE = "files_disagree"
    UNKNOWN_PROBLEMS = "unknown_problems"


class SessionFinding(Struct, frozen=True):
    """One incident: a cause, with its `consequences` under it.

    `severity` is `INFO`, `WARNING` or `FAILURE`, and is at least that of each consequence. `start`
    and `end` are seconds from the session's start, and enclose the `seconds` that it affects.
    """

    code: str  # a `FindingCode` or a `Reason`; in a stored finding, its plain name
    severity: Severity
    text: str
    participant: str | None = None
    site: str | None = None
    start: float | None = None
    end: float | None = None
    seconds: float = 0.0
    signal: SignalKind | None = None
    consequences: tuple["SessionFinding", ...] = ()

    @property
    def harm(self) -> tuple[int, float]:
        """What findings are ranked by: the severity, and then the seconds affected."""
        return list(Severity).index(self.severity), self.seconds


class Assessment(Struct, frozen=True):
    """The verdict on a session's first `seconds`. The most harmful finding comes first."""

    verdict: SessionVerdict
    seconds: float
    findings: tuple[SessionFinding, ...]
    qualities: tuple[SignalQuality, ...] = ()  # `stored` has only their totals

    @property
    def problems(self) -> list[SessionFinding]:
        """The findings that lower the verdict."""
        return [finding for finding in self.findings if finding.severity is not Severity.INFO]

    @property
    def headline(self) -> str:
        """The verdict, and the most harmful finding that lowers it."""
        if not self.problems:
            return "Usable: every signal was checked, and no fault was found."
        return f"{self.verdict.capitalize()}: {self.problems[0].text}"

    def lines(self) -> Iterator[str]:
        """Yields what a command prints: the verdict, and each incident with its consequences."""
        yield f"Verdict: {self.verdict}"
        for finding in self.findings:
            yield f"  {finding.severity}: {finding.text} [{finding.code}]"
            for consequence in finding.consequences:
                yield f"    {consequence.text} [{consequence.code}]"

    def stored(self) -> dict[str, object]:
        """The content of report.json."""
        return {
            "format_version": FORMAT_VERSION,
            "verdict": self.verdict,
            "seconds": round(self.seconds, DIGITS),
            "findings": self.findings,
            "signals": [_stored_quality(quality) for quality in self.qualities],
        }


def _stored_quality(quality: SignalQuality) -> dict[str, object]:
    return {
        "participant": quality.participant,
        "signal": quality.kind,
        "usable_s": round(quality.usable_s, DIGITS),
        "unusable_s": {
            reason.value: round(seconds, DIGITS) for reason, seconds in quality.unusable_s.items()
        },
        "bad_channels": [channel.name for channel in quality.bad_channels],
    }
