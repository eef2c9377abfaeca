"""The head of the page: the verdict, its findings by harm, and the seconds that are usable."""

from dyadlink.assessment.findings import Assessment, FindingCode, SessionVerdict
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.html.numbers import NONE, duration, fixed
from dyadlink.html.parts import Finding, Table, Tone
from dyadlink.notices import Severity
from dyadlink.text import join_names, percent

HEADLINES = {
    SessionVerdict.USABLE: "Usable",
    SessionVerdict.CHECK: "Check before use",
    SessionVerdict.UNUSABLE: "Unusable",
}
TONES: dict[SessionVerdict, Tone] = {
    SessionVerdict.USABLE: "passed",
    SessionVerdict.CHECK: "incomplete",
    SessionVerdict.UNUSABLE: "failed",
}
STYLES: dict[Severity, tuple[Tone | None, str]] = {
    Severity.INFO: (None, "Note"),
    Severity.WARNING: ("incomplete", "Check"),
    Severity.FAILURE: ("failed", "Fault"),
}
SIGNALS = {
    SignalKind.BRAIN: "EEG or MEG",
    SignalKind.VOICE: "Voice",
    SignalKind.HEARD: "What they heard",
    SignalKind.MARKERS: "Markers",
    SignalKind.CLOCK: "Clock",
}
COLUMNS = ("Participant", "Signal", "Not usable", "Bad channels", "Usable (s)", "Usable")
MAX_NAMED_CHANNELS = 12
ALL_CHECKED = "Every site and signal was checked, and nothing was found that harms an analysis."


def lead_findings(assessment: Assessment) -> list[Finding]:
    """Returns a line for each incident, with its consequences under it."""
    findings = [] if assessment.problems else [Finding(ALL_CHECKED)]
    for finding in assessment.findings:
        tone, label = STYLES[finding.severity]
        details = [consequence.text for consequence in finding.consequences]
        findings.append(Finding(finding.text, tone, label, details))
    return findings


def usable_table(assessment: Assessment) -> Table:
    """Returns a row for each signal of each participant."""
    caption = f"What is usable of the session's {duration(assessment.seconds)}."
    are_markers_lost = any(
        finding.code == FindingCode.MARKERS_LOST
        for incident in assessment.findings
        for finding in [incident, *incident.consequences]
    )
    rows = [
        _uncounted_row(one) if are_markers_lost and one.kind is SignalKind.MARKERS else _row(one)
        for one in assessment.qualities
    ]
    return Table(caption, COLUMNS, rows, n_labels=4)


def _uncounted_row(quality: SignalQuality) -> tuple[str, ...]:
    """A marker that never came leaves no trace, so the usable seconds are not known."""
    return quality.participant, SIGNALS[quality.kind], "see the findings", NONE, NONE, NONE


def _row(quality: SignalQuality) -> tuple[str, ...]:
    reasons = [
        f"{duration(seconds)} {'NaN' if reason is Reason.NAN else reason}"
        for reason, seconds in quality.unusable_s.items()
    ]
    channels = join_names((channel.name for channel in quality.bad_channels), MAX_NAMED_CHANNELS)
    return (
        quality.participant,
        SIGNALS[quality.kind],
        ", ".join(reasons) or NONE,
        channels or NONE,
        fixed(quality.usable_s, 1),
        percent(round(quality.usable_s / quality.seconds, 3)) if quality.seconds else NONE,
    )
