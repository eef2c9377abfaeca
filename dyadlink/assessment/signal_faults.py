"""The faults that the assessment of each participant's signals shows."""

from dyadlink.assessment.facts import SessionFacts, TimeSpan
from dyadlink.assessment.faults import Fault, severity_of_loss
from dyadlink.assessment.findings import FindingCode
from dyadlink.assessment.quality import BadStretch, Reason, SignalKind, SignalQuality
from dyadlink.assessment.signal_words import PREDICATES, SUBJECTS, describe_amplitudes
from dyadlink.assessment.spans import total_s, union
from dyadlink.notices import Severity
from dyadlink.text import join_names

# A signal begins and ends within this of the session, by its device's delay and one chunk of data.
EDGE_S = 0.5
# Up to this share of the channels can be interpolated with no second thought.
FEW_CHANNELS_SHARE = 0.05
RUINOUS_CHANNELS_SHARE = 0.5
MAX_NAMED_CHANNELS = 8


def all_qualities(facts: SessionFacts) -> tuple[SignalQuality, ...]:
    """Returns the assessed signals by participant, with each that should be there and is not."""
    known_sites = {site.name for site in facts.sites if site.is_known}
    assessed = {(quality.participant, quality.kind): quality for quality in facts.qualities}
    nothing = (BadStretch(0.0, facts.seconds, Reason.MISSING),)
    qualities = []
    for participant in facts.participants:
        for kind in SignalKind:
            if facts.is_calibration and kind in (SignalKind.VOICE, SignalKind.HEARD):
                continue
            if quality := assessed.get((participant.name, kind)):
                qualities.append(quality)
            elif kind in participant.expected and participant.site in known_sites:
                qualities.append(SignalQuality(participant.name, kind, facts.seconds, nothing))
    return tuple(qualities)


def signal_faults(facts: SessionFacts, qualities: list[SignalQuality]) -> list[Fault]:
    """Returns a fault for each reason that spoils a signal, its bad channels and its unit."""
    sites = {participant.name: participant.site for participant in facts.participants}
    faults = []
    for quality in qualities:
        stretches = [one for one in quality.stretches if not _is_edge(one, quality.seconds)]
        site = sites[quality.participant]
        faults += _stretch_faults(quality, stretches, site)
        if quality.bad_channels and quality.usable_s:
            faults.append(_channels_fault(quality, site))
        if quality.bridged:
            faults.append(_bridges_fault(quality, site))
        faults += [_unit_fault(quality, site, text) for text in describe_amplitudes(quality)]
    return faults


def _is_edge(stretch: BadStretch, session_s: float) -> bool:
    is_at_an_end = stretch.stop_s <= EDGE_S or stretch.start_s >= session_s - EDGE_S
    return stretch.reason is Reason.MISSING and is_at_an_end and session_s > 2 * EDGE_S


def _stretch_faults(quality: SignalQuality, stretches: list[BadStretch], site: str) -> list[Fault]:
    """The reason that spoils most comes first, and is as severe as all of them together."""
    by_reason: dict[tuple[Reason, str], list[TimeSpan]] = {}
    for one in stretches:
        by_reason.setdefault((one.reason, one.other), []).append((one.start_s, one.stop_s))
    spoiled_s = total_s(union(span for spans in by_reason.values() for span in spans))
    least = severity_of_loss(spoiled_s, quality.seconds)
    subject = SUBJECTS[quality.kind].format(quality.participant)
    faults = []
    for (reason, other), spans in sorted(by_reason.items(), key=lambda item: -total_s(item[1])):
        is_mains = reason is Reason.MAINS  # a filter may yet save it
        faults.append(
            Fault(
                reason,
                f"{subject} {PREDICATES[reason].format(other)}",
                union(spans),
                participant=quality.participant,
                site=site,
                signal=quality.kind,
                others=(other,) if other else (),
                least=least,
                most=Severity.WARNING if is_mains else Severity.FAILURE,
            )
        )
        if not is_mains:
            least = Severity.INFO
    return faults


def _unit_fault(quality: SignalQuality, site: str, text: str) -> Fault:
    """It is a warning however long it lasts, since the samples can be scaled."""
    return Fault(
        FindingCode.WRONG_UNIT,
        text,
        union((odd.start_s, odd.stop_s) for odd in quality.odd_amplitudes),
        participant=quality.participant,
        site=site,
        signal=quality.kind,
        least=Severity.WARNING,
        most=Severity.WARNING,
        is_whole=True,
    )


def _bridges_fault(quality: SignalQuality, site: str) -> Fault:
    """The samples are sound, and only their place on the head is blurred."""
    return Fault(
        FindingCode.BRIDGED_CHANNELS,
        f"These channels of {quality.participant} have the signal of another, as when gel bridges "
        f"electrodes: {join_names(quality.bridged, MAX_NAMED_CHANNELS)}.",
        participant=quality.participant,
        site=site,
        signal=quality.kind,
        most=Severity.INFO,
        is_whole=True,
    )


def _channels_fault(quality: SignalQuality, site: str) -> Fault:
    channels = quality.bad_channels
    share = len(channels) / quality.n_channels
    severity = Severity.INFO if share <= FEW_CHANNELS_SHARE else Severity.WARNING
    if share >= RUINOUS_CHANNELS_SHARE:
        severity = Severity.FAILURE
    names = join_names((f"{one.name} ({one.reasons[0]})" for one in channels), MAX_NAMED_CHANNELS)
    verb = "is" if len(channels) == 1 else "are"
    return Fault(
        FindingCode.BAD_CHANNELS,
        f"{len(channels)} of the {quality.n_channels} channels of {quality.participant} {verb} "
        f"bad: {names}.",
        union((one.start_s, one.stop_s) for channel in channels for one in channel.stretches),
        participant=quality.participant,
        site=site,
        signal=quality.kind,
        least=severity,
        most=severity,
        is_whole=True,
    )
