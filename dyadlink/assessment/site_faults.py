"""The faults of whole sites: absences, damage, the link, the clock, and what only they can tell."""

from dataclasses import replace

from dyadlink.assessment.facts import (
    Absence,
    AbsenceCause,
    FileDamage,
    SessionFacts,
    SiteFacts,
    TimeSpan,
)
from dyadlink.assessment.faults import RUINOUS_SHARE, Fault
from dyadlink.assessment.findings import FindingCode
from dyadlink.assessment.spans import intersection, union
from dyadlink.notices import Code, Severity
from dyadlink.text import counted

# Operators who stop their sites by hand do so within about this time of each other.
STOPS_APART_S = 5.0
# Problems that leave no trace in the signals. They can lower a verdict, and never raise one.
UNSEEN_IN_THE_DATA = {
    Code.MARKER_STREAM_MISSING: FindingCode.MARKERS_LOST,
    Code.MARKER_STREAM_UNREACHABLE: FindingCode.MARKERS_LOST,
    Code.MARKER_STREAM_MISTIMED: FindingCode.MARKERS_LOST,
    Code.AMPLIFIER_MARKERS_MISTIMED: FindingCode.MARKERS_LOST,
    Code.TRIGGER_CHANNEL_FLOOD: FindingCode.MARKERS_LOST,
    Code.TRIGGER_BOX_LOST: FindingCode.TRIGGERS_LOST,
    Code.TRIGGER_BOX_OTHER_DEVICE: FindingCode.TRIGGERS_LOST,
    Code.TRIGGER_NOT_SENT: FindingCode.TRIGGERS_LOST,
    Code.STIMULUS_LATE: FindingCode.STIMULUS_LOST,
    Code.STIMULUS_NOT_PLAYED: FindingCode.STIMULUS_LOST,
    Code.PROTOCOL_SILENT: FindingCode.STIMULUS_LOST,
    Code.PROTOCOL_CUES_DIFFERED: FindingCode.CUES_DIFFERED,
    Code.AMPLIFIER_DELAY_DIFFERS: FindingCode.TIMING_DOUBTED,
    Code.AMPLIFIER_FILE_UNALIGNED: FindingCode.TIMING_DOUBTED,
    Code.AMPLIFIER_RATE: FindingCode.TIMING_DOUBTED,
    Code.AMPLIFIER_TIMESTAMPS_INVALID: FindingCode.TIMING_DOUBTED,
    Code.AMPLIFIER_TIMESTAMPS_OFF: FindingCode.TIMING_DOUBTED,
    Code.AUDIO_INTERFACE_RATE: FindingCode.TIMING_DOUBTED,
    Code.CLOCK_JUMP: FindingCode.TIMING_DOUBTED,
    Code.NTP_LINK_DISAGREE: FindingCode.TIMING_DOUBTED,
    Code.TIMECODE_MISSING: FindingCode.TIMING_DOUBTED,
}


def site_faults(facts: SessionFacts) -> list[Fault]:
    """Returns the faults that can explain what the signals lack, the deepest causes first."""
    faults = []
    for site in facts.sites:
        if not site.is_known:
            faults.append(_unknown(facts, site))
        faults += [_absent(facts, site, absence) for absence in site.absences]
        faults += [_damaged(facts, site, damage) for damage in site.damage]
    faults += _outages(facts)
    for site in facts.sites:
        faults += _clock_faults(facts, site)
    return faults


def complaints(facts: SessionFacts) -> list[Fault]:
    """Returns the faults that are known only from the sites' own notices."""
    return [fault for site in facts.sites for fault in _complaints_of(facts, site)]


def at_site(facts: SessionFacts, site: str, code: FindingCode, text: str) -> Fault:
    """A warning with this text and no time. It names the site's participant, if it has just one."""
    here = [participant.name for participant in facts.participants if participant.site == site]
    return Fault(
        code,
        text,
        participant=here[0] if len(here) == 1 else None,
        site=site,
        least=Severity.WARNING,
        most=Severity.WARNING,
        is_whole=True,
    )


def lasting(
    facts: SessionFacts, site: str, code: FindingCode, what: str, spans: list[TimeSpan]
) -> Fault:
    """A site's fault whose length within the session decides its severity."""
    return replace(
        at_site(facts, site, code, what),
        spans=intersection(union(spans), [(0.0, facts.seconds)]),
        least=Severity.INFO,
        most=Severity.FAILURE,
        is_whole=False,
    )


def _unknown(facts: SessionFacts, site: SiteFacts) -> Fault:
    text = f"What was recorded at {site.name} is not checked."
    return replace(
        at_site(facts, site.name, FindingCode.SITE_UNKNOWN, text),
        spans=[(0.0, facts.seconds)],
        advice="Give every site's folder to `dyadlink report`.",
        is_excuse=True,
    )


def _absent(facts: SessionFacts, site: SiteFacts, absence: Absence) -> Fault:
    name = site.name
    start_s = min(absence.start_s, facts.seconds)
    stop_s = min(absence.stop_s, facts.seconds)
    spans = [(start_s, stop_s)]
    if absence.cause is AbsenceCause.CRASHED:
        if stop_s <= start_s:
            text = f"Site {name} crashed at {start_s:.1f} s, and its recording was not closed."
            return replace(at_site(facts, name, FindingCode.SITE_CRASHED, text), spans=spans)
        what = f"Site {name} crashed, and was not recording"
        fault = lasting(facts, name, FindingCode.SITE_CRASHED, what, spans)
        return replace(fault, least=Severity.WARNING)
    is_late = absence.cause is AbsenceCause.JOINED_LATE
    what = f"Site {name} {'joined late' if is_late else 'was stopped'}, and was not recording"
    fault = lasting(facts, name, FindingCode.SITE_ABSENT, what, spans)
    is_brief = stop_s - start_s < min(STOPS_APART_S, RUINOUS_SHARE * facts.seconds)
    if not is_late and is_brief and stop_s >= facts.seconds:
        return replace(fault, most=Severity.INFO, is_excuse=True)
    return fault


def _damaged(facts: SessionFacts, site: SiteFacts, damage: FileDamage) -> Fault:
    fault = at_site(facts, site.name, FindingCode.FILE_DAMAGED, damage.text)
    return replace(
        fault,
        spans=intersection(union(damage.spans), [(0.0, facts.seconds)]),
        participant=damage.participant or fault.participant,
        signal=damage.signal,
    )


def _outages(facts: SessionFacts) -> list[Fault]:
    by_pair: dict[tuple[str, ...], list[TimeSpan]] = {}
    for outage in facts.outages:
        pair = tuple(sorted([outage.site, outage.peer]))
        by_pair.setdefault(pair, []).append((outage.start_s, outage.stop_s))
    return [
        Fault(
            FindingCode.LINK_DOWN,
            f"The link between {' and '.join(pair)} was down",
            intersection(union(spans), [(0.0, facts.seconds)]),
            others=pair,
            most=Severity.WARNING,  # each site records without it
        )
        for pair, spans in by_pair.items()
    ]


def _clock_faults(facts: SessionFacts, site: SiteFacts) -> list[Fault]:
    what = f"The clock at {site.name} went unchecked"
    unchecked = lasting(facts, site.name, FindingCode.CLOCK_UNCHECKED, what, [*site.unsynchronised])
    # What it mistimes is its consequence. It needs the first site, whose clock is session time.
    faults = [replace(unchecked, most=Severity.WARNING, others=(facts.sites[0].name,))]
    limit_ms = facts.limits.clock_bound_ms
    if limit_ms is not None and (bound_ms := site.clock_bound_ms or 0) > limit_ms:
        text = (
            f"The clock at {site.name} has an error bound of {bound_ms:.1f} ms, past the lab's "
            f"limit of {limit_ms:g} ms."
        )
        faults.append(at_site(facts, site.name, FindingCode.CLOCK_BOUND, text))
    return faults


def _complaints_of(facts: SessionFacts, site: SiteFacts) -> list[Fault]:
    """A problem that recurs is one fault, in the words and at the time of its first notice."""
    faults: dict[tuple[Code, str], Fault] = {}
    n_unknown = 0
    for problem in site.problems:
        notice = problem.notice
        if problem.stop_s is not None and problem.stop_s <= 0:  # mended before the start
            continue
        is_failure = notice.severity is Severity.FAILURE
        code = FindingCode.SITE_FAILED if is_failure else UNSEEN_IN_THE_DATA.get(notice.code)
        if code is None:
            n_unknown += notice.code is Code.UNKNOWN
            continue
        start_s = min(max(0.0, problem.start_s), facts.seconds)
        stop_s = min(max(start_s, problem.stop_s or start_s), facts.seconds)
        when = f", at {start_s:.1f} s" if start_s else ""
        lead = f"A part of site {site.name} failed" if is_failure else f"At {site.name}{when}"
        fault = at_site(facts, site.name, code, f"{lead}: {notice.text}")
        participant = notice.participant or fault.participant
        timed = replace(fault, spans=[(start_s, stop_s)], participant=participant)
        faults.setdefault((notice.code, notice.subject), timed)
    found = list(faults.values())
    if site.has_failed and all(fault.code is not FindingCode.SITE_FAILED for fault in found):
        text = f"A part of site {site.name} failed during the run."
        found.append(at_site(facts, site.name, FindingCode.SITE_FAILED, text))
    if n_unknown:
        text = (
            f"Site {site.name} showed {counted(n_unknown, 'problem')} of a kind that this release "
            "does not know, and that the verdict does not weigh."
        )
        fault = at_site(facts, site.name, FindingCode.UNKNOWN_PROBLEMS, text)
        found.append(replace(fault, most=Severity.INFO))
    return found
