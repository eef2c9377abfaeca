"""Assesses a session from its recordings."""

from collections.abc import Sequence

from msgspec import structs

from dyadlink.assessment.facts import BlockProgress, ParticipantFacts, SessionFacts
from dyadlink.assessment.findings import Assessment
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.assessment.verdict import assess
from dyadlink.config import Session
from dyadlink.config.protocol import SOURCE
from dyadlink.export.assessing.audio import audio_paths, routes
from dyadlink.export.assessing.plan import lab_limits, participant_facts
from dyadlink.export.assessing.sites import FittedRun, link_outages, site_facts
from dyadlink.protocol.progress import block_progress
from dyadlink.protocol.schedule import make_steps, seed_of
from dyadlink.recording.events import Calibrating
from dyadlink.recording.merge import merge_markers
from dyadlink.recording.reader import SiteRecording


def assess_recordings(
    clocks: Sequence[FittedRun],
    qualities: tuple[SignalQuality, ...],
    seconds: float,
    unchecked: str = "",
) -> Assessment:
    """Returns the assessment of the runs, which are in order, given that of their signals.

    `unchecked` says why the EEG or MEG that they hold could not be assessed, if so.
    """
    recordings = [clock.recording for clock in clocks]
    session = recordings[0].session
    is_calibration = any(recording.events(Calibrating) for recording in recordings)
    if is_calibration:
        qualities = tuple(_without_planted_faintness(session, one) for one in qualities)
    facts = SessionFacts(
        seconds=seconds,
        participants=tuple(
            _participant(session, name, not unchecked) for name in session.participants
        ),
        sites=tuple(site_facts(name, clocks, seconds) for name in session.sites),
        qualities=qualities,
        outages=link_outages(recordings),
        audio_paths=audio_paths(recordings),
        routes=routes(recordings, seconds),
        blocks=() if is_calibration else _blocks(recordings, seconds),
        limits=lab_limits(session),
        is_calibration=is_calibration,
        unchecked=unchecked,
    )
    return assess(facts)


def _participant(session: Session, name: str, expects_brain: bool) -> ParticipantFacts:
    facts = participant_facts(session, name)
    expected = [kind for kind in facts.expected if expects_brain or kind is not SignalKind.BRAIN]
    return ParticipantFacts(name, facts.site, tuple(expected))


def _without_planted_faintness(session: Session, quality: SignalQuality) -> SignalQuality:
    """A calibration turns a simulated amplifier's EEG down, to far below what any scalp gives."""
    participant = session.participants[quality.participant]
    amplifier = session.sites[participant.site].amplifiers.get(participant.amplifier or "")
    if quality.kind is not SignalKind.BRAIN or not amplifier or amplifier.driver != "simulated":
        return quality
    stretches = tuple(one for one in quality.stretches if one.reason is not Reason.FLAT)
    return structs.replace(quality, stretches=stretches, channels=(), odd_amplitudes=(), bridged=())


def _blocks(recordings: list[SiteRecording], seconds: float) -> tuple[BlockProgress, ...]:
    session = recordings[0].session
    if session.protocol is None:
        return ()
    started = recordings[0].started
    seed = seed_of(session.protocol, started.session_id)
    steps = make_steps(session.protocol, list(session.participants), seed)
    markers = merge_markers(recording.markers() for recording in recordings)
    cues = [(one.time_s - started.start_s, one.text) for one in markers if one.source == SOURCE]
    return block_progress(steps, sorted(cues, key=lambda cue: cue[0]), seconds)
