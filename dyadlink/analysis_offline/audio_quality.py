"""Has the audio files of a study assessed as a recording's audio is, allowing for editing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from dyadlink.analysis_offline.study import StudyDyad, StudyVoice
from dyadlink.assessment.plain_files import GATE_GUESSED, gated_silences
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.export.dataset.timeline import Segment, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.export.dataset.track_quality import TrackToAssess
from dyadlink.signals import Floats


def audio_to_assess(dyad: StudyDyad) -> dict[str, TrackToAssess]:
    """Returns each track once, by its name: as a participant's voice, or else as what one heard."""
    roles = [(name, SignalKind.VOICE, one.spoken) for name, one in dyad.participants.items()]
    for name, participant in dyad.participants.items():
        roles += [(name, SignalKind.HEARD, voice) for voice in participant.heard]
    tracks = {}
    for name, kind, voice in roles:
        if voice is not None and voice.name not in tracks:
            tracks[voice.name] = TrackToAssess(name, kind, _to_track(voice, dyad.seconds))
    return tracks


def with_audio_quality(
    dyad: StudyDyad, quality: Sequence[SignalQuality]
) -> tuple[StudyDyad, list[SignalQuality]]:
    """Takes the quality of each of `audio_to_assess`, and marks what is bad in those tracks.

    Also returns that quality, without what is no fault in a file that was edited.
    """
    notes = list(dyad.notes)
    voices = [own for own in quality if own.kind is SignalKind.VOICE]
    faults = {}
    for name, own in zip(audio_to_assess(dyad), quality, strict=True):
        gated = gated_silences(own, voices)
        if gated:
            notes.append(f"{GATE_GUESSED.format(own.participant)}, and is not left out.")
        stretches = tuple(one for one in own.stretches if one not in gated)
        if dyad.speech or any(block.label.roles for block in dyad.blocks):
            # One microphone for both, and something says who speaks.
            stretches = tuple(one for one in stretches if one.reason is not Reason.DUPLICATE)
        faults[name] = structs.replace(own, stretches=stretches)

    def marked(voice: StudyVoice) -> StudyVoice:
        spans = [(one.start_s, one.stop_s) for one in faults[voice.name].stretches]
        return replace(voice, bad_spans=[*voice.bad_spans, *spans])

    participants = {
        name: replace(
            one, spoken=one.spoken and marked(one.spoken), heard=list(map(marked, one.heard))
        )
        for name, one in dyad.participants.items()
    }
    return replace(dyad, participants=participants, notes=notes), list(faults.values())


def _to_track(voice: StudyVoice, seconds: float) -> Track:
    def read(start: int, stop: int) -> Floats:
        frames = voice.read(start, stop)[None]
        peak = abs(frames).max(initial=0)
        # A file of floats may pass full scale unharmed. Then only flat tops show clipping.
        return frames if peak <= 1 else frames / (2 * peak)

    first_and_last = np.array([0.0, voice.n_frames - 1])
    segment = Segment(first_and_last, first_and_last / voice.sfreq, voice.sfreq, read)
    return Track([segment], Timebase.spanning(0.0, seconds, voice.sfreq), 1, is_sound=True)
