"""The assessment of files that no site recorded, of which only the signals are known."""

from collections.abc import Mapping, Sequence

from msgspec import structs

from dyadlink.assessment.facts import ParticipantFacts, SessionFacts, SiteFacts
from dyadlink.assessment.findings import Assessment, FindingCode, SessionFinding
from dyadlink.assessment.quality import SignalQuality
from dyadlink.assessment.verdict import assess
from dyadlink.notices import Severity

TIMING_UNCHECKED = SessionFinding(
    FindingCode.TIMING_UNCHECKED,
    Severity.INFO,
    "Only the signals were checked, and not whether they were recorded together, on one clock.",
)


def assess_files(
    qualities: Sequence[SignalQuality], sites: Mapping[str, str], seconds: float
) -> Assessment:
    """Takes at most one signal of each kind for a participant. `sites` are by participant."""
    facts = SessionFacts(
        seconds=seconds,
        participants=tuple(ParticipantFacts(name, site, ()) for name, site in sites.items()),
        sites=tuple(SiteFacts(site) for site in dict.fromkeys(sites.values())),
        qualities=tuple(qualities),
    )
    assessment = assess(facts)
    return structs.replace(assessment, findings=(*assessment.findings, TIMING_UNCHECKED))
