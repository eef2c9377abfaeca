"""Assesses the aligned signals, and marks in them what was bad."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from dyadlink.assessment.quality import (
    BadStretch,
    OperatorMark,
    Reason,
    SignalKind,
    SignalQuality,
    without,
)
from dyadlink.assessment.signal_words import (
    describe_amplitudes,
    describe_channels,
    describe_stretches,
)
from dyadlink.config import Session
from dyadlink.export.dataset.dataset import (
    GAP,
    AlignedBrain,
    AlignedSound,
    BadSpan,
    Dataset,
)
from dyadlink.export.dataset.track_quality import TrackToAssess, assess_tracks
from dyadlink.recording.bad_marks import BadMarks, ChannelMarked, StretchMarked
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import channels_of
from dyadlink.text import lookup

# The aligned signals have their spans and notes for these already.
KNOWN_FROM_TIMING = (Reason.MISSING, Reason.MISTIMED)
FOUND_IN_SAMPLES = tuple(reason for reason in Reason if reason not in KNOWN_FROM_TIMING)
TRACK_NAMES = {SignalKind.VOICE: "spoken by {}", SignalKind.HEARD: "heard by {}"}
# Sites stop within this of each other.
MIN_ABSENCE_S = 0.5
# The alignment and the assessment place the edges of one gap within this of each other.
SAME_EDGES_S = 0.02


def with_quality(dataset: Dataset, session: Session, quality: tuple[SignalQuality, ...]) -> Dataset:
    """Returns it with its `quality`, and with what was bad in its signals' spans and `info`."""
    brains = {name: _with_listed_bads(session, name, one) for name, one in dataset.brains.items()}
    sounds = {(sound.site, sound.name): sound for sound in dataset.sounds}
    notes = list(dataset.notes)
    for own in quality:
        notes += describe_stretches(own, FOUND_IN_SAMPLES) + describe_channels(own)
        notes += describe_amplitudes(own)
        if own.kind is SignalKind.BRAIN and own.participant in brains:
            brains[own.participant] = _marked_brain(brains[own.participant], own)
        elif (key := _sound_key(session, own.participant, own.kind)) in sounds:
            sounds[key] = replace(sounds[key], bad_spans=_all_spans(sounds[key].bad_spans, own))
    return replace(
        dataset, brains=brains, sounds=list(sounds.values()), notes=notes, quality=quality
    )


def assess_signals(
    recordings: list[SiteRecording],
    brains: dict[str, AlignedBrain],
    sounds: list[AlignedSound],
    seconds: float,
    progress: Callable[[float], None],
) -> tuple[SignalQuality, ...]:
    """Returns the quality of each participant's recorded signals, with the operators' marks."""
    session = recordings[0].session
    by_key = {(sound.site, sound.name): sound for sound in sounds}
    signals = []
    mistimed = []  # for each signal
    for name, brain in brains.items():
        channels = channels_of(_with_listed_bads(session, name, brain).info)
        signals.append(TrackToAssess(name, SignalKind.BRAIN, brain.recorded, channels))
        mistimed.append(_mistimed(brain.bad_spans))
    for name in session.participants:
        for kind in TRACK_NAMES:
            if sound := by_key.get(_sound_key(session, name, kind)):
                signals.append(TrackToAssess(name, kind, sound.track))
                mistimed.append(_mistimed(sound.bad_spans))

    marks = _operator_marks(recordings)
    found = assess_tracks(signals, seconds, progress)
    quality = [
        own.with_stretches(stretches).with_marks(marks)
        for own, stretches in zip(found, mistimed, strict=True)
    ]
    for name, participant in session.participants.items():
        if runs := [run for run in recordings if run.site == participant.site]:
            quality += _clock_and_markers(name, runs, quality, seconds)
    return tuple(quality)


def _sound_key(session: Session, name: str, kind: SignalKind) -> tuple[str, str]:
    """The site and the name of a participant's audio track. The name is empty if it is no audio."""
    if kind not in TRACK_NAMES:
        return "", ""
    return session.participants[name].site, TRACK_NAMES[kind].format(name)


def _clock_and_markers(
    name: str, runs: list[SiteRecording], quality: list[SignalQuality], seconds: float
) -> list[SignalQuality]:
    """Both are missing while their site did not record. The clock is off where any signal is."""
    start_s = runs[0].started.start_s
    absent = [BadStretch(0.0, seconds, Reason.MISSING)]
    for run in runs:
        absent = without(absent, run.started.joined_s - start_s, run.stop_s - start_s)
    absent = [stretch for stretch in absent if stretch.seconds > MIN_ABSENCE_S]
    mistimed = [
        stretch
        for own in quality
        for stretch in own.stretches
        if own.participant == name and stretch.reason is Reason.MISTIMED
    ]
    return [
        SignalQuality(name, SignalKind.MARKERS, seconds).with_stretches(absent),
        SignalQuality(name, SignalKind.CLOCK, seconds).with_stretches(absent + mistimed),
    ]


def _operator_marks(recordings: list[SiteRecording]) -> list[OperatorMark]:
    """The marks in force at the end. A later run of a site can take back an earlier one's."""
    in_force = BadMarks()
    for recording in recordings:
        for _, channel_marked in recording.events(ChannelMarked):
            in_force.add(channel_marked)
        for _, stretch_marked in recording.events(StretchMarked):
            in_force.add(stretch_marked)
    start_s = recordings[0].started.start_s
    marks = []
    for name in recordings[0].session.participants:
        marks += [OperatorMark(name, True, channel) for channel in in_force.channels(name)]
        marks += [
            OperatorMark(name, True, "", stretch.start_s - start_s, stretch.stop_s - start_s)
            for stretch in in_force.stretches(name)
        ]
    return marks


def _with_listed_bads(session: Session, name: str, brain: AlignedBrain) -> AlignedBrain:
    """Marks the channels that the session file lists as bad. They are then not assessed."""
    listed = session.participants[name].cleaning.bad_channels
    return _with_bads(brain, [lookup(one, brain.info["ch_names"]) or "" for one in listed])


def _with_bads(brain: AlignedBrain, names: Iterable[str]) -> AlignedBrain:
    bads = {*brain.info["bads"], *names}
    if bads == set(brain.info["bads"]):
        return brain
    info = brain.info.copy()
    info["bads"] = [name for name in info["ch_names"] if name in bads]
    return replace(brain, info=info)


def _marked_brain(brain: AlignedBrain, quality: SignalQuality) -> AlignedBrain:
    brain = _with_bads(brain, [channel.name for channel in quality.bad_channels])
    rows = {name: row for row, name in enumerate(brain.info["ch_names"])}
    rows_by_span: dict[BadSpan, list[int]] = {}
    for channel in quality.channels:
        if channel.name in rows and channel.name not in brain.info["bads"]:
            for stretch in channel.stretches:
                span = BadSpan(stretch.start_s, stretch.seconds, f"BAD_{stretch.reason}")
                rows_by_span.setdefault(span, []).append(rows[channel.name])
    return replace(
        brain,
        bad_spans=_all_spans(brain.bad_spans, quality),
        channel_spans=rows_by_span,
        bad_reasons={
            rows[one.name]: one.reasons for one in quality.bad_channels if one.name in rows
        },
    )


def _all_spans(known: list[BadSpan], quality: SignalQuality) -> list[BadSpan]:
    """A duplicate gets no span: the samples are sound, and only one of the two is not theirs."""
    spans = list(known)
    gaps_s = [
        (span.onset_s, span.onset_s + span.duration_s) for span in known if span.reason == GAP
    ]
    for stretch in quality.stretches:
        if stretch.reason is Reason.NAN and _is_covered(stretch, gaps_s):
            continue
        if stretch.reason in FOUND_IN_SAMPLES and stretch.reason is not Reason.DUPLICATE:
            description = GAP if stretch.reason is Reason.NAN else f"BAD_{stretch.reason}"
            spans.append(BadSpan(stretch.start_s, stretch.seconds, description))
    return sorted(spans, key=lambda span: span.onset_s)


def _is_covered(stretch: BadStretch, spans_s: list[tuple[float, float]]) -> bool:
    overlaps_s = (
        min(stretch.stop_s, stop) - max(stretch.start_s, start) for start, stop in spans_s
    )
    return sum(max(0.0, overlap_s) for overlap_s in overlaps_s) > stretch.seconds - SAME_EDGES_S


def _mistimed(spans: list[BadSpan]) -> list[BadStretch]:
    """Takes the spans from the alignment, each of which is a gap or may be misplaced."""
    return [
        BadStretch(span.onset_s, span.onset_s + span.duration_s, Reason.MISTIMED)
        for span in spans
        if span.reason != GAP
    ]
