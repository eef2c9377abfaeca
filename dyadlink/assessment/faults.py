"""A fault as the facts show it, and how its length decides its severity and its words."""

from dataclasses import dataclass, field

from dyadlink.assessment.facts import TimeSpan
from dyadlink.assessment.findings import DIGITS, FindingCode, SessionFinding
from dyadlink.assessment.quality import Reason, SignalKind
from dyadlink.assessment.spans import total_s
from dyadlink.notices import Severity
from dyadlink.text import percent

# A loss below both of these is marked in every export, and changes no result.
NEGLIGIBLE_SHARE = 0.005
NEGLIGIBLE_S = 2.0
# Studies commonly exclude a participant who lacks a quarter of their data.
RUINOUS_SHARE = 0.25
# From this share of the session on, a fault is said to last throughout.
THROUGHOUT_SHARE = 0.995
_RANKED = list(Severity)


@dataclass(frozen=True)
class Fault:
    """Something that was wrong during `spans`, before it is put under its cause.

    `what` is a clause to which the time is added, and `advice` a sentence to follow that. With
    `is_whole`, `what` is the whole text, and the fault is never split between causes.

    Its severity follows from its length, within `least` and `most`. With `is_excuse`, its
    consequences are no worse than it is itself. `others` are the further sites or people that it
    concerns.
    """

    code: FindingCode | Reason
    what: str
    spans: list[TimeSpan] = field(default_factory=list)
    advice: str = ""
    participant: str | None = None
    site: str | None = None
    signal: SignalKind | None = None
    others: tuple[str, ...] = ()
    least: Severity = Severity.INFO
    most: Severity = Severity.FAILURE
    is_whole: bool = False
    is_excuse: bool = False

    def finding(self, session_s: float) -> SessionFinding:
        seconds = total_s(self.spans)
        severity = mildest(worst(severity_of_loss(seconds, session_s), self.least), self.most)
        text = self.what if self.is_whole else f"{self.what} {_when(self.spans, session_s)}."
        return SessionFinding(
            code=self.code,
            severity=severity,
            text=f"{text} {self.advice}" if self.advice else text,
            participant=self.participant,
            site=self.site,
            start=round(self.spans[0][0], DIGITS) if self.spans else None,
            end=round(self.spans[-1][1], DIGITS) if self.spans else None,
            seconds=round(seconds, DIGITS),
            signal=self.signal,
        )


def severity_of_loss(lost_s: float, whole_s: float) -> Severity:
    """How bad it is to lose so much of a signal, or of a protocol."""
    if lost_s <= min(NEGLIGIBLE_S, NEGLIGIBLE_SHARE * whole_s):
        return Severity.INFO
    return Severity.FAILURE if lost_s >= RUINOUS_SHARE * whole_s else Severity.WARNING


def worst(*severities: Severity) -> Severity:
    return max(severities, key=_RANKED.index)


def mildest(*severities: Severity) -> Severity:
    return min(severities, key=_RANKED.index)


def _when(spans: list[TimeSpan], session_s: float) -> str:
    seconds = total_s(spans)
    if seconds >= THROUGHOUT_SHARE * session_s:
        return "throughout"
    length = f"{1000 * seconds:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
    share = f"({percent(seconds / session_s)} of the session)"
    start_s = spans[0][0]
    stop_s = spans[-1][1]
    if len(spans) > 1:
        return f"for {length} {share}, {len(spans):,} times from {start_s:.1f} to {stop_s:.1f} s"
    if seconds < 1:
        return f"for {length} at {start_s:.1f} s"
    return f"from {start_s:.1f} to {stop_s:.1f} s {share}"
