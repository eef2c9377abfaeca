"""Puts each fault under the one that caused it, so that one cause is one incident."""

from dataclasses import dataclass, field, replace

from msgspec import structs

from dyadlink.assessment.facts import TimeSpan
from dyadlink.assessment.faults import Fault, mildest, worst
from dyadlink.assessment.findings import FindingCode, SessionFinding
from dyadlink.assessment.quality import Reason, SignalKind
from dyadlink.assessment.spans import difference, intersection, total_s, union
from dyadlink.notices import Severity

# A consequence can begin or end this far from its cause: a site notices a silent link or amplifier
# within 3 s, and its buffers hold less than that.
MARGIN_S = 3.5
# So many gaps that are each shorter than this are taken for packet loss.
MIN_PACKET_GAPS = 4
MAX_PACKET_GAP_S = 1.0
_NOTHING_CAME = (Reason.MISSING, Reason.SILENT, Reason.FLAT)
# What sites complain of while they are cut off or going down.
_COMPLAINTS = (
    FindingCode.SITE_FAILED,
    FindingCode.CUES_DIFFERED,
    FindingCode.STIMULUS_LOST,
    FindingCode.TIMING_DOUBTED,
)


@dataclass
class _CauseAndEffects:
    """A fault that nothing else explains. `reach` is the time in which it can explain others."""

    cause: Fault
    reach: list[TimeSpan]
    effects: list[Fault] = field(default_factory=list)

    def finding(self, session_s: float) -> SessionFinding:
        own = self.cause.finding(session_s)
        consequences = [effect.finding(session_s) for effect in self.effects]
        if self.cause.is_excuse:
            consequences = [
                structs.replace(one, severity=mildest(one.severity, own.severity))
                for one in consequences
            ]
        severity = worst(own.severity, *(one.severity for one in consequences))
        return structs.replace(own, severity=severity, consequences=by_harm(consequences))


def group_by_cause(faults: list[Fault], session_s: float) -> list[SessionFinding]:
    """Returns a finding for each incident. In `faults`, every cause comes before its effects."""
    incidents: list[_CauseAndEffects] = []
    for fault in faults:
        causes = [incident for incident in incidents if _can_cause(incident.cause, fault)]
        rest = _place_whole(fault, causes) if fault.is_whole else _split(fault, causes)
        if rest:
            rest = _naming_packet_loss(rest)
            reach = union((since - MARGIN_S, until + MARGIN_S) for since, until in rest.spans)
            incidents.append(_CauseAndEffects(rest, reach))
    return [incident.finding(session_s) for incident in incidents]


def by_harm(findings: list[SessionFinding]) -> tuple[SessionFinding, ...]:
    """Returns them with the most harmful first. Equals keep their order."""
    return tuple(sorted(findings, key=lambda finding: finding.harm, reverse=True))


def _naming_packet_loss(fault: Fault) -> Fault:
    """Says what many short gaps in an amplifier's data are, if nothing else explains them."""
    if (fault.code, fault.signal) != (Reason.MISSING, SignalKind.BRAIN):
        return fault
    n_short = sum(stop_s - start_s < MAX_PACKET_GAP_S for start_s, stop_s in fault.spans)
    if n_short < MIN_PACKET_GAPS:
        return fault
    return replace(fault, advice="So many short gaps point to an amplifier that loses packets.")


def _place_whole(fault: Fault, causes: list[_CauseAndEffects]) -> Fault | None:
    """Puts it under the first cause that was at work when it began. Returns it if there is none."""
    for incident in causes:
        starts_s = [start_s for start_s, _ in fault.spans[:1]]
        if any(since <= at_s <= until for since, until in incident.reach for at_s in starts_s):
            incident.effects.append(fault)
            return None
    return fault


def _split(fault: Fault, causes: list[_CauseAndEffects]) -> Fault | None:
    """Gives each cause the part of the fault that falls in its time. Returns what is left."""
    left = fault.spans
    parts: list[tuple[_CauseAndEffects | None, list[TimeSpan]]] = []
    for incident in causes:
        if explained := _explained(fault, left, incident):
            parts.append((incident, explained))
            left = difference(left, explained)
    if left:
        parts.append((None, left))
    longest = max((spans for _, spans in parts), key=total_s, default=None)
    rest = None
    for owner, spans in parts:
        # The whole fault has its least severity once, and a sliver of it is not that bad.
        part = replace(fault, spans=spans, least=fault.least if spans is longest else Severity.INFO)
        if owner:
            owner.effects.append(part)
        else:
            rest = part
    return rest


def _explained(fault: Fault, spans: list[TimeSpan], incident: _CauseAndEffects) -> list[TimeSpan]:
    """Returns the part of a fault's `spans` that the incident accounts for.

    Samples are hard to time near a gap. If most of the mistimed ones are far from any, the
    timestamps have a fault of their own.
    """
    within = intersection(spans, incident.reach)
    if (incident.cause.code, fault.code) != (Reason.MISSING, Reason.MISTIMED):
        return within
    return spans if 2 * total_s(within) >= total_s(spans) else []


def _can_cause(cause: Fault, effect: Fault) -> bool:
    """Whether `effect` follows from `cause`, if they are at the same time."""
    is_same_site = effect.site == cause.site
    hears_nothing = effect.signal is SignalKind.HEARD and effect.code in _NOTHING_CAME
    match cause.code:
        case FindingCode.SITE_UNKNOWN:  # all there is of it is what came over the link
            return is_same_site and effect.code is Reason.MISSING
        case FindingCode.SITE_ABSENT | FindingCode.SITE_CRASHED:
            is_involved = is_same_site or cause.site in effect.others
            is_lost = is_same_site and effect.code is Reason.MISSING
            return is_lost or hears_nothing or (is_involved and _follows_a_cut(effect))
        case FindingCode.FILE_DAMAGED:
            return is_same_site and _follows_from_damage(cause, effect)
        case FindingCode.LINK_DOWN:
            is_at_an_end = effect.site in cause.others
            return is_at_an_end and (hears_nothing or _follows_a_cut(effect))
        case FindingCode.CLOCK_UNCHECKED:
            return is_same_site and effect.code is Reason.MISTIMED
        case FindingCode.AUDIO_NOT_PLAYED | FindingCode.AUDIO_DROPOUTS:
            return is_same_site and hears_nothing
        case Reason.DUPLICATE:
            return (effect.code, effect.signal) == (cause.code, cause.signal) and (
                effect.participant in cause.others
            )
    return _follows_from_signal(cause, effect)


def _follows_a_cut(effect: Fault) -> bool:
    """Whether it is what happens when two sites cannot reach each other."""
    return effect.code in (
        FindingCode.LINK_DOWN,
        FindingCode.CLOCK_UNCHECKED,
        Reason.MISTIMED,
        FindingCode.AUDIO_DROPOUTS,
        *_COMPLAINTS,
    )


def _follows_from_damage(cause: Fault, effect: Fault) -> bool:
    """An audio file holds one signal. The XDF file holds the rest, and what times them all."""
    if cause.signal:
        is_its_own = (effect.participant, effect.signal) == (cause.participant, cause.signal)
        return is_its_own and effect.code is Reason.MISSING
    return effect.code in (
        Reason.MISSING,
        Reason.MISTIMED,
        FindingCode.CLOCK_UNCHECKED,
        FindingCode.AUDIO_NOT_PLAYED,
    )


def _follows_from_signal(cause: Fault, effect: Fault) -> bool:
    is_same_site = effect.site == cause.site
    is_missing = cause.code is Reason.MISSING
    if cause.signal and is_missing and is_same_site and effect.code in _COMPLAINTS:
        return True
    if is_missing and effect.code is Reason.MISTIMED:
        return (effect.participant, effect.signal) == (cause.participant, cause.signal)
    if cause.signal is not SignalKind.VOICE:
        return False
    if effect.code is FindingCode.AUDIO_DROPOUTS:
        return is_missing and (is_same_site or cause.site in effect.others)
    if effect.signal is not SignalKind.HEARD:
        return False
    if effect.participant == cause.participant:  # one audio interface has both
        return is_missing and effect.code is Reason.MISSING
    return effect.code is cause.code or {cause.code, effect.code} <= set(_NOTHING_CAME)
