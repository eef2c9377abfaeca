"""The assessment of files that no site recorded, of which only the signals are known."""

from collections.abc import Mapping, Sequence

from msgspec import structs

from dyadlink.assessment.facts import ParticipantFacts, SessionFacts, SiteFacts, TimedProblem
from dyadlink.assessment.findings import Assessment, FindingCode, SessionFinding, SessionVerdict
from dyadlink.assessment.quality import BadStretch, Reason, SignalQuality
from dyadlink.assessment.sound import DEAD_S
from dyadlink.assessment.verdict import assess
from dyadlink.notices import Code, Notice, Severity

TIMING_UNCHECKED = SessionFinding(
    FindingCode.TIMING_UNCHECKED,
    Severity.INFO,
    "Only the signals were checked, and not whether they were recorded together, on one clock.",
)
GATE_GUESSED = "The digital silence in the voice of {} is guessed to be a noise gate's"


def assess_files(
    qualities: Sequence[SignalQuality],
    sites: Mapping[str, str],
    seconds: float,
    unaligned_from_s: Mapping[str, float],
    doubts: Sequence[SessionFinding] = (),
) -> Assessment:
    """Takes at most one signal of each kind for a participant. `sites` are by participant.

    So is `unaligned_from_s`: when a file has, or may have, its first pause of unknown length.
    `doubts` are warnings on files that contradict each other.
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
    verdict = assessment.verdict
    if doubts and verdict is SessionVerdict.USABLE:
        verdict = SessionVerdict.CHECK
    findings = sorted([*assessment.findings, *doubts], key=lambda one: one.harm, reverse=True)
    return structs.replace(assessment, verdict=verdict, findings=(*findings, TIMING_UNCHECKED))


def _unaligned(name: str) -> Notice:
    text = (
        f"The file of {name} does not say how long it was paused, so it may not stay aligned with "
        "the other signals."
    )
    code = Code.AMPLIFIER_FILE_UNALIGNED
    return Notice(code, Severity.WARNING, text, participant=name, subject=name)


def gated_silences(own: SignalQuality, voices: Sequence[SignalQuality]) -> set[BadStretch]:
    """Returns the silences that a noise gate or an editor made, and no fault of the microphone."""
    silences = {one for one in own.stretches if one.reason is Reason.SILENT}
    brief = {one for one in silences if one.seconds < DEAD_S}
    gated = silences - brief if _is_gated(own, voices) else set()
    return gated if own.has_dropouts else gated | brief


def _is_gated(own: SignalQuality, voices: Sequence[SignalQuality]) -> bool:
    """A dead microphone does not come back time and again, and two seldom die in one session."""
    n_silences = _count_silences(own)
    if not n_silences or own.unusable_s[Reason.SILENT] > own.seconds - 1:
        return False
    return n_silences > 1 or (len(voices) > 1 and all(map(_count_silences, voices)))


def _count_silences(quality: SignalQuality) -> int:
    return sum(one.reason is Reason.SILENT and one.seconds >= DEAD_S for one in quality.stretches)
