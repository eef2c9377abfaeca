"""Groups alarms into incidents: one cause, with the alarms that follow from it.

An alarm follows from another if `RULES` says that it can, and it began while the other lasted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from dyadlink.acquisition.packet_loss import QUIET_S
from dyadlink.config import Session
from dyadlink.monitor.alarms import Alarm
from dyadlink.notices import Code

# Each alarm waits a while before it is raised or cleared, and not all equally long. So a
# consequence can show this much before its cause does, or this much after its cause has cleared.
LEAD_S = 5.0
LAG_S = 12.0


@dataclass
class Incident:
    """An alarm that no other explains, and those that it explains, the earliest first."""

    cause: Alarm
    consequences: list[Alarm] = field(default_factory=list)

    @property
    def alarms(self) -> list[Alarm]:
        return [self.cause, *self.consequences]

    @property
    def is_active(self) -> bool:
        return any(alarm.ended_s is None for alarm in self.alarms)

    @property
    def is_acknowledged(self) -> bool:
        """What follows from an acknowledged cause needs no acknowledgement of its own."""
        return self.cause.is_acknowledged


@dataclass(frozen=True)
class CausalRule:
    """Each of `causes` can bring about the later ones, and any of `effects`.

    `concerns(session, cause, effect)` says whether two such alarms are about the same thing.
    An effect can show `lead_s` before its cause.
    """

    causes: tuple[Code, ...]
    effects: tuple[Code, ...]
    concerns: Callable[[Session, Alarm, Alarm], bool]
    lead_s: float = LEAD_S

    def explains(self, session: Session, cause: Alarm, effect: Alarm) -> bool:
        if cause.notice.code not in self.causes:
            return False
        if effect.began_s < cause.began_s - self.lead_s:
            return False
        position = self.causes.index(cause.notice.code)
        # Of two alarms with one code, such as both ends' `link_down`, the earlier is the cause.
        first_effect = position if cause.number < effect.number else position + 1
        if effect.notice.code not in self.causes[first_effect:] + self.effects:
            return False
        return self.concerns(session, cause, effect)


def _amplifier(alarm: Alarm) -> tuple[str, str]:
    """The site and the amplifier. Several alarms of one code have the subjects "eeg", "eeg #2"."""
    name, mark, number = alarm.notice.subject.rpartition(" #")
    return alarm.site, name if mark and number.isdigit() else alarm.notice.subject


def _same_amplifier(session: Session, cause: Alarm, effect: Alarm) -> bool:
    participant = session.participants.get(effect.notice.participant or "")
    if participant:
        return (participant.site, participant.amplifier) == _amplifier(cause)
    return _amplifier(effect) == _amplifier(cause)


def _other_site(session: Session, alarm: Alarm) -> str:
    """The site that an alarm is about: its participant's, or its subject."""
    participant = session.participants.get(alarm.notice.participant or "")
    return participant.site if participant else alarm.notice.subject


def _same_link(session: Session, cause: Alarm, effect: Alarm) -> bool:
    is_about_relay = cause.notice.subject not in session.sites
    if cause.notice.code in (Code.RELAY_UNREACHABLE, Code.HOST_NOT_FOUND) and is_about_relay:
        return True
    ends = {cause.site, cause.notice.subject}
    if effect.notice.code in (Code.RELAY_UNREACHABLE, Code.PROTOCOL_CUES_DIFFERED):
        return effect.site in ends
    return {effect.site, _other_site(session, effect)} == ends


def _later_on_same_link(session: Session, cause: Alarm, effect: Alarm) -> bool:
    return cause.number < effect.number and _same_link(session, cause, effect)


def _same_audio(session: Session, cause: Alarm, effect: Alarm) -> bool:
    if effect.notice.code in (Code.AUDIO_DROPOUTS, Code.AUDIO_PORT_CLOSED, Code.DATA_LATE):
        return _other_site(session, effect) == cause.site
    return effect.site == cause.site


def _same_participant(_: Session, cause: Alarm, effect: Alarm) -> bool:
    return cause.notice.participant == effect.notice.participant


def _warns_of_the_same(session: Session, cause: Alarm, effect: Alarm) -> bool:
    comes_first = cause.notice.is_alarm or cause.number < effect.number
    return comes_first and not effect.notice.is_alarm and _same_participant(session, cause, effect)


def _same_site(_: Session, cause: Alarm, effect: Alarm) -> bool:
    return cause.site == effect.site


_OF_A_BRAIN = (
    Code.BRAIN_UNUSABLE,
    Code.NO_USABLE_CHANNEL,
    Code.CHANNELS_BAD,
    Code.CHANNELS_EXCLUDED,
)
RULES = (
    CausalRule(
        (
            Code.AMPLIFIER_DISCONNECTED,
            Code.AMPLIFIER_STALLED,
            Code.AMPLIFIER_NOT_A_NUMBER,
            Code.AMPLIFIER_INCOMPLETE,
            Code.AMPLIFIER_TIMESTAMPS_OFF,
        ),
        (
            Code.AMPLIFIER_GAP,
            Code.AMPLIFIER_CLOCK_JUMP,
            Code.AMPLIFIER_RATE,
            Code.TIMECODE_MISSING,
            Code.DATA_LATE,
            *_OF_A_BRAIN,
        ),
        _same_amplifier,
    ),
    # The first gaps are told one by one, before they are known to keep coming.
    CausalRule(
        (Code.AMPLIFIER_PACKET_LOSS,),
        (Code.AMPLIFIER_GAP, Code.AMPLIFIER_CLOCK_JUMP, Code.AMPLIFIER_RATE, Code.DATA_LATE),
        _same_amplifier,
        lead_s=QUIET_S + LEAD_S,
    ),
    CausalRule((Code.AMPLIFIER_GAP,), (), _same_amplifier),
    CausalRule(
        (
            Code.HOST_NOT_FOUND,
            Code.RELAY_UNREACHABLE,
            Code.PEER_ENDED,
            Code.LINK_DOWN,
            Code.PEER_NOT_REJOINED,
        ),
        (
            Code.AUDIO_DROPOUTS,
            Code.AUDIO_PORT_CLOSED,
            Code.CLOCK_PROBES_UNANSWERED,
            Code.DATA_LATE,
            Code.MARKERS_UNDELIVERED,
            Code.PROTOCOL_CUES_DIFFERED,
            Code.RAW_COPY_GAPS,
        ),
        _same_link,
    ),
    # Once the network is gone, a look-up can take long to fail.
    CausalRule(
        (Code.RELAY_UNREACHABLE, Code.LINK_DOWN), (Code.HOST_NOT_FOUND,), _later_on_same_link
    ),
    CausalRule(
        (Code.AUDIO_PROCESS_DOWN, Code.AUDIO_INTERFACE_STOPPED, Code.AUDIO_PROCESS_UNRESPONSIVE),
        (
            Code.AUDIO_DROPOUTS,
            Code.AUDIO_INTERFACE_XRUNS,
            Code.AUDIO_PORT_CLOSED,
            Code.DATA_LATE,
            Code.MICROPHONE_SILENT,
            Code.STIMULUS_NOT_PLAYED,
        ),
        _same_audio,
    ),
    CausalRule(_OF_A_BRAIN, (), _same_participant),
    # Each site's engine warns of what the assessment has one alarm for.
    CausalRule((Code.SIGNALS_IDENTICAL,), (Code.SIGNALS_IDENTICAL,), _warns_of_the_same),
    CausalRule((Code.DATA_LATE,), (), _same_participant),
    CausalRule(
        (Code.DISK_REFUSES, Code.DISK_ALMOST_FULL),
        (Code.DISK_LOW, Code.DISK_SLOW, Code.RESULTS_NOT_WRITTEN),
        _same_site,
    ),
    CausalRule((Code.RECORDER_CRASHED,), (Code.DISK_SLOW,), _same_site),
    CausalRule(
        (Code.TRIGGER_BOX_LOST,), (Code.TRIGGER_NOT_SENT, Code.TIMECODE_MISSING), _same_site
    ),
    CausalRule(
        (Code.ENGINE_DOWN, Code.ENGINE_BEHIND),
        (Code.ENGINE_SKIPPED, Code.MEANS_RESTARTED),
        _same_site,
    ),
)


def group_incidents(session: Session, alarms: list[Alarm], now_s: float) -> list[Incident]:
    """Returns incidents that have each alarm once, the most urgent first. `now_s` is Unix time."""
    in_order = sorted(alarms, key=lambda alarm: alarm.number)
    can_cause = {code for rule in RULES for code in rule.causes}
    candidates = [alarm for alarm in in_order if alarm.notice.code in can_cause]
    causes: dict[int, Alarm] = {}  # by the number of the alarm that it explains
    for alarm in in_order:
        for candidate in candidates:
            is_circular = _root(candidate, causes) is alarm
            if not is_circular and _explains(session, candidate, alarm, now_s):
                causes[alarm.number] = candidate
                break

    incidents = {alarm.number: Incident(alarm) for alarm in in_order if alarm.number not in causes}
    for alarm in in_order:
        if alarm.number in causes:
            incidents[_root(alarm, causes).number].consequences.append(alarm)
    return sorted(
        incidents.values(), key=lambda incident: (incident.is_acknowledged, not incident.is_active)
    )


def _root(alarm: Alarm, causes: dict[int, Alarm]) -> Alarm:
    while alarm.number in causes:
        alarm = causes[alarm.number]
    return alarm


def _explains(session: Session, cause: Alarm, effect: Alarm, now_s: float) -> bool:
    """An alarm that outlasts its supposed cause has another one, and must not hide under it."""
    until_s = math.inf if cause.ended_s is None else cause.ended_s + LAG_S
    last_s = now_s if effect.ended_s is None else effect.ended_s
    if last_s > until_s:
        return False
    return any(rule.explains(session, cause, effect) for rule in RULES)
