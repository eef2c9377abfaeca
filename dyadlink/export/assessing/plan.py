"""What a session file says of a session, for its assessment while it runs and afterwards."""

from dyadlink.assessment.facts import LabLimits, ParticipantFacts
from dyadlink.assessment.quality import SignalKind
from dyadlink.config import Session


def participant_facts(session: Session, name: str) -> ParticipantFacts:
    participant = session.participants[name]
    is_recorded = {
        SignalKind.BRAIN: participant.amplifier is not None,
        SignalKind.VOICE: name in session.microphones(participant.site),
        SignalKind.HEARD: name in session.earphones(participant.site),
    }
    expected = tuple(kind for kind, is_there in is_recorded.items() if is_there)
    return ParticipantFacts(name, participant.site, expected)


def lab_limits(session: Session) -> LabLimits:
    limits = session.calibration.limits
    return LabLimits(limits.clock_bound_ms, limits.audio_delay_ms, limits.audio_dropouts_percent)
