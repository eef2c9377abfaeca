"""Keeps out of a study what the assessment of a session's signals found to be bad."""

from collections.abc import Sequence
from dataclasses import replace

from dyadlink.analysis_offline.audio_quality import audio_to_assess, with_audio_quality
from dyadlink.analysis_offline.study import StudyDyad, StudyParticipant
from dyadlink.assessment.findings import Assessment
from dyadlink.assessment.plain_files import assess_files
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.assessment.signal_words import describe_channels, describe_stretches
from dyadlink.export.alignment.signal_quality import FOUND_IN_SAMPLES
from dyadlink.export.dataset.track_quality import TrackToAssess, assess_tracks
from dyadlink.replaying.brain_file import SITE
from dyadlink.signals import channels_of

# A participant is left out if less than this share of what was recorded of them is usable.
MIN_USABLE_SHARE = 0.5
ANALYSED_KINDS = (SignalKind.BRAIN, SignalKind.VOICE, SignalKind.HEARD)
# Less would be written as 0.0 s.
MIN_NAMED_LOSS_S = 0.05


def assess(dyad: StudyDyad) -> list[SignalQuality]:
    """Reads files that come with no assessment. Returns each brain's quality, then the audio's."""
    signals = [
        TrackToAssess(name, SignalKind.BRAIN, participant.track, channels_of(participant.info))
        for name, participant in dyad.participants.items()
    ]
    signals += audio_to_assess(dyad).values()
    return assess_tracks(signals, dyad.seconds, lambda fraction: None)


def with_found_quality(dyad: StudyDyad, quality: Sequence[SignalQuality]) -> StudyDyad:
    """Marks what `assess` found to be bad, and warns of it, as nothing has before."""
    brains = quality[: len(dyad.participants)]
    dyad, audio = with_audio_quality(dyad, quality[len(brains) :])
    participants = {}
    for own in brains:
        participant = dyad.participants[own.participant]
        info = participant.info.copy()
        found = [channel.name for channel in own.bad_channels]
        info["bads"] = [*info["bads"], *found]
        participants[own.participant] = replace(participant, info=info)
    dyad = replace(dyad, participants=participants, is_assessed=True)
    if dyad.has_listed_files:
        dyad = replace(dyad, assessment=_assess_listed(dyad, [*brains, *audio]))
    problems = dyad.assessment.problems if dyad.assessment else []
    codes = {(part.participant, part.code) for one in problems for part in (one, *one.consequences)}
    warnings = list(dyad.warnings)
    restated = []
    for own in (*brains, *audio):
        warnings += describe_stretches(own, FOUND_IN_SAMPLES)
        reasons = [one for one in FOUND_IN_SAMPLES if (own.participant, one) in codes]
        restated += describe_stretches(own, reasons)
    dyad = replace(dyad, warnings=warnings, restated=restated)
    return with_known_quality(dyad, [*brains, *audio])


def _assess_listed(dyad: StudyDyad, quality: Sequence[SignalQuality]) -> Assessment:
    """What someone heard may be several tracks, which are assessed as one signal."""
    signals: dict[tuple[str, SignalKind], SignalQuality] = {}
    for own in quality:
        key = (own.participant, own.kind)
        signals[key] = signals[key].with_stretches(own.stretches) if key in signals else own
    sites = dict.fromkeys(dyad.participants, SITE)
    return assess_files(
        list(signals.values()), sites, dyad.seconds, dyad.unaligned_from_s, dyad.doubts
    )


def with_known_quality(dyad: StudyDyad, quality: Sequence[SignalQuality]) -> StudyDyad:
    """Returns it with the stretches that are bad, and with why a participant is unusable.

    The bad channels are those of each `info`, where the user may have changed them.
    """
    analysed = [own for own in quality if own.kind in ANALYSED_KINDS]
    participants = {
        name: _with_stretches(participant, [own for own in analysed if own.participant == name])
        for name, participant in dyad.participants.items()
    }
    notes = list(dyad.notes)
    for own in analysed:
        notes += describe_stretches(own, FOUND_IN_SAMPLES) + describe_channels(own)
    return replace(dyad, participants=participants, notes=list(dict.fromkeys(notes)))


def _with_stretches(
    participant: StudyParticipant, quality: list[SignalQuality]
) -> StudyParticipant:
    bad_spans = list(participant.bad_spans)
    spoiled = []
    causes = []
    losses = []
    for own in quality:
        stretches = [one for one in own.stretches if one.reason in FOUND_IN_SAMPLES]
        bad_names = {channel.name for channel in own.bad_channels}
        brief = [channel for channel in own.channels if channel.name not in bad_names]
        stretches += [stretch for channel in brief for stretch in channel.stretches]
        spans = [(stretch.start_s, stretch.stop_s) for stretch in stretches]
        bad_spans += spans
        if own.kind is SignalKind.BRAIN:
            spoiled = spans
        named = [why for why, seconds in own.unusable_s.items() if seconds >= MIN_NAMED_LOSS_S]
        losses += describe_stretches(own, named)
        recorded_s = own.seconds - own.unusable_s.get(Reason.MISSING, 0.0)
        if own.usable_s <= MIN_USABLE_SHARE * max(0.0, recorded_s):
            causes += describe_stretches(own, tuple(Reason))
    return replace(
        participant, bad_spans=bad_spans, spoiled=spoiled, unusable=" ".join(causes), losses=losses
    )
