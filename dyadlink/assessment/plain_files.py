"""The assessment of files that no site recorded, of which only the signals are known."""

from collections.abc import Mapping, Sequence

from msgspec import structs

from dyadlink.assessment.facts import ParticipantFacts, SessionFacts, SiteFacts, TimedProblem
from dyadlink.assessment.findings import Assessment, FindingCode, SessionFinding
from dyadlink.assessment.quality import SignalQuality
from dyadlink.assessment.verdict import assess
from dyadlink.notices import Code, Notice, Severity

TIMING_UNCHECKED = SessionFinding(
    FindingCode.TIMING_UNCHECKED,
    Severity.INFO,
    "Only the signals were checked, and not whether they were recorded together, on one clock.",
)


def assess_files(
    qualities: Sequence[SignalQuality],
    sites: Mapping[str, str],
    seconds: float,
    unaligned_from_s: Mapping[str, float],
) -> Assessment:
    """Takes at most one signal of each kind for a participant. `sites` are by participant.

    So is `unaligned_from_s`: when a file has, or may have, its first pause of unknown length.
    """
    problems: dict[str, list[TimedProblem]] = {site: [] for site in sites.values()}
    for name, from_s in unaligned_from_s.items():
        if from_s < seconds:
            problems[sites[name]].append(TimedProblem(_unaligned(name), from_s, seconds))
    facts = SessionFacts(
        seconds=seconds,
        participants=tuple(ParticipantFacts(name, site, ()) for name, site in sites.items()),
        sites=tuple(SiteFacts(site, problems=tuple(own)) for site, own in problems.items()),
        qualities=tuple(qualities),
    )
    assessment = assess(facts)
    return structs.replace(assessment, findings=(*assessment.findings, TIMING_UNCHECKED))


def _unaligned(name: str) -> Notice:
    text = (
        f"The file of {name} does not say how long it was paused, so it may not stay aligned with "
        "the other signals."
    )
    code = Code.AMPLIFIER_FILE_UNALIGNED
    return Notice(code, Severity.WARNING, text, participant=name, subject=name)
