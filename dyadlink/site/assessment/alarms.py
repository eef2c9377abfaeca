"""Raises and clears the alarms about what the assessors find in this site's signals."""

from collections.abc import Iterator, Mapping, Sequence

from dyadlink.acquisition.assessors import SignalReport
from dyadlink.assessment.quality import Reason, SignalFault, SignalKind
from dyadlink.assessment.signal_words import LOOP_REMEDY, PREDICATES, SUBJECTS
from dyadlink.notices import Code, Notice, Notices, Severity
from dyadlink.text import join_names

MAX_NAMED_CHANNELS = 8
CAP_REMEDIES = {
    Reason.NAN: "If it is live, check the amplifier and the acquisition software.",
    Reason.UNIFORM: "Switch the amplifier's test signal off, and check the cap's connector.",
    Reason.LOOPED: LOOP_REMEDY,
    Reason.MAINS: "Check the ground and the reference, and move power cables away.",
}
CAP_REMEDY = "Check the cap's connector, the ground and the reference."


class SignalAlarms:
    """Keeps an alarm active for each fault in the latest report.

    Samples that do not come at all are no fault here: their device has an alarm of its own.
    """

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._active: list[Notice] = []

    def update(self, report: SignalReport, marked: Mapping[str, Sequence[str]]) -> None:
        """`marked` has each participant's channels that the operator knows to be bad."""
        wanted = list(_alarms(report, marked))
        identities = {alarm.identity for alarm in wanted}
        for alarm in self._active:
            if alarm in wanted:
                continue
            # An alarm whose words change, as when one more channel is bad, has not ended.
            text = None if alarm.identity in identities else f"No longer: {alarm.text}"
            self._notices.clear_alarm(
                alarm.code, text, subject=alarm.subject, participant=alarm.participant
            )
        for alarm in wanted:
            self._notices.add(alarm)
        self._active = wanted


def _alarms(report: SignalReport, marked: Mapping[str, Sequence[str]]) -> Iterator[Notice]:
    for (participant, kind), faults in report.faults.items():
        for fault in faults:
            # Both have the fault, and one alarm names the two.
            is_second = fault.reason is Reason.DUPLICATE and fault.other < participant
            if not fault.channels and not is_second:
                yield _signal_alarm(participant, kind, fault)
        known = marked.get(participant, ())
        reasons: dict[str, Reason] = {}  # of a channel's several faults, the earliest is named
        for fault in sorted(faults, key=lambda fault: -fault.since_s):
            reasons |= dict.fromkeys(fault.channels, fault.reason)
        names = [f"{name} ({reason})" for name, reason in reasons.items() if name not in known]
        if names:
            yield _channels_alarm(participant, names)


def _signal_alarm(participant: str, kind: SignalKind, fault: SignalFault) -> Notice:
    subject = SUBJECTS[kind].format(participant)
    text = f"{subject} {PREDICATES[fault.reason].format(fault.other)}."
    if fault.reason is Reason.DUPLICATE:
        code = Code.SIGNALS_IDENTICAL
        key = "channels" if kind is SignalKind.BRAIN else "microphone"
        remedy = f"Give each participant their own {key} in the session file, and start again."
    elif kind is SignalKind.BRAIN:
        code = Code.BRAIN_UNUSABLE
        remedy = CAP_REMEDIES.get(fault.reason, CAP_REMEDY)
    elif fault.reason is Reason.SILENT:
        code = Code.MICROPHONE_SILENT
        remedy = "Check the microphone, its switch, its cable and its input."
    else:
        code = Code.SOUND_UNUSABLE
        is_clipped = fault.reason is Reason.CLIPPED
        remedy = "Turn its gain down." if is_clipped else "Check the audio interface."
    about = " ".join(filter(None, [kind.value, fault.reason.value, fault.other]))
    return Notice(code, Severity.ALARM, text, remedy, participant=participant, subject=about)


def _channels_alarm(participant: str, names: list[str]) -> Notice:
    return Notice(
        Code.CHANNELS_BAD,
        Severity.ALARM,
        f"Bad channels of {participant}: {join_names(sorted(names), MAX_NAMED_CHANNELS)}.",
        "Check those sensors, or mark them as bad on the monitor.",
        participant=participant,
    )
