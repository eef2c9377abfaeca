"""The one function that turns the facts about a session into its assessment."""

from dataclasses import replace

from dyadlink.assessment.audio_faults import mixer_faults, path_faults, speech_faults, with_mutes
from dyadlink.assessment.facts import SessionFacts
from dyadlink.assessment.faults import Fault, mildest
from dyadlink.assessment.findings import Assessment, FindingCode, SessionFinding, SessionVerdict
from dyadlink.assessment.incidents import by_harm, group_by_cause
from dyadlink.assessment.protocol_faults import protocol_findings
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.assessment.signal_faults import all_qualities, signal_faults
from dyadlink.assessment.site_faults import complaints, site_faults
from dyadlink.assessment.spans import total_s
from dyadlink.notices import Severity

# What a clock or the markers lack is what their site or these lack, and is said once, there.
SOURCES = (SignalKind.BRAIN, SignalKind.VOICE)
# This early in a running session a few seconds are a quarter of it, and soon no longer are.
EARLY_S = 60.0
VERDICTS = {
    Severity.INFO: SessionVerdict.USABLE,
    Severity.WARNING: SessionVerdict.CHECK,
    Severity.FAILURE: SessionVerdict.UNUSABLE,
}


def assess(facts: SessionFacts) -> Assessment:
    """Returns the verdict, which is that of the most harmful finding.

    A session is usable only if every site and every signal that it should have was checked.
    """
    qualities = all_qualities(facts)
    heard = [quality for quality in qualities if quality.kind is SignalKind.HEARD]
    sources = [quality for quality in qualities if quality.kind in SOURCES]
    # What has last been heard of an unknown site may be from before its participant's turn.
    known_sites = {site.name for site in facts.sites if site.is_known}
    known = {one.name for one in facts.participants if one.site in known_sites}
    faults = [  # in the order in which one leads to another
        *site_faults(facts),
        *mixer_faults(facts),
        *_mistimed_last(signal_faults(facts, sources)),
        *speech_faults(facts, [one for one in sources if one.participant in known]),
        *path_faults(facts),
        *signal_faults(facts, heard),
        *complaints(facts),
    ]
    if not facts.is_over and facts.seconds < EARLY_S:
        faults = [_early(fault, facts.seconds) for fault in faults]
    findings = group_by_cause(faults, facts.seconds) + protocol_findings(facts)
    ranked = by_harm(findings + _nothing_to_vouch_for(facts, sources))
    verdict = VERDICTS[ranked[0].severity] if ranked else SessionVerdict.USABLE
    qualities = tuple(with_mutes(facts, quality) for quality in qualities)
    return Assessment(verdict, facts.seconds, ranked, qualities)


def _early(fault: Fault, seconds: float) -> Fault:
    """So that the verdict does not flap, a failure has to last for half of the time so far."""
    if fault.is_whole or 2 * total_s(fault.spans) >= seconds:
        return fault
    return replace(fault, most=mildest(fault.most, Severity.WARNING))


def _mistimed_last(faults: list[Fault]) -> list[Fault]:
    """Gaps can be why samples are mistimed, though they spoil less."""
    return sorted(faults, key=lambda fault: fault.code is Reason.MISTIMED)


def _nothing_to_vouch_for(
    facts: SessionFacts, qualities: list[SignalQuality]
) -> list[SessionFinding]:
    if facts.unchecked:
        return [SessionFinding(FindingCode.NO_DATA, Severity.WARNING, facts.unchecked)]
    if facts.seconds <= 0 and facts.is_over:
        return [SessionFinding(FindingCode.NO_DATA, Severity.FAILURE, "Nothing was recorded.")]
    if not qualities or facts.seconds <= 0:
        text = "No signal of a participant has been checked."
        return [SessionFinding(FindingCode.NO_DATA, Severity.WARNING, text)]
    return []
