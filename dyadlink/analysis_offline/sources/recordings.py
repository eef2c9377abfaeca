"""Opens a session from its sites' own recordings, aligned as for an export."""

from dataclasses import dataclass, replace
from pathlib import Path

from dyadlink.analysis_offline.signal_quality import with_known_quality
from dyadlink.analysis_offline.sources.blocks import marked_blocks
from dyadlink.analysis_offline.sources.exports import find_voices, to_spans
from dyadlink.analysis_offline.study import StudyDyad, StudyParticipant, StudyVoice
from dyadlink.config import Session
from dyadlink.config.simulated_parts import simulated_parts
from dyadlink.export.alignment.align import align
from dyadlink.export.dataset.dataset import AlignedSound
from dyadlink.recording.reader import find_recordings


@dataclass(frozen=True)
class RecordedSession:
    """One session's recordings, as a `DyadSource`. `runs` are the XDF files."""

    name: str
    runs: tuple[Path, ...]

    @property
    def files(self) -> tuple[Path, ...]:
        audio_files = [
            file
            for run in self.runs
            for file in sorted(run.parent.glob("*.wav"))
            if file.name.startswith(run.stem)
        ]
        return (*self.runs, *audio_files)

    def open(self, sfreq: float) -> StudyDyad:
        """Aligns the recordings, with the EEG and MEG at `sfreq`."""
        recordings = find_recordings(list(self.runs))
        dataset = align(recordings, sfreq, place_codes=False)
        voices = {(sound.site, sound.name): _to_voice(sound) for sound in dataset.sounds}
        participants = {}
        for name, brain in dataset.brains.items():
            spoken, heard = find_voices(name, brain.site, voices)
            bad_spans = to_spans(brain.bad_spans)
            is_stated = _states_eeg(recordings[0].session, name)
            participants[name] = StudyParticipant(
                brain.info, brain.track, bad_spans, spoken, heard, has_final_types=is_stated
            )
        seconds = dataset.timebase.seconds
        markers = ((marker.onset_s, marker.text) for marker in dataset.markers)
        blocks = marked_blocks(markers, recordings[0].started.settings().blocks, seconds)
        simulated = simulated_parts(recordings[0].session)
        dyad = StudyDyad(participants, seconds, blocks, notes=dataset.notes, simulated=simulated)
        return with_known_quality(replace(dyad, assessment=dataset.assessment), dataset.quality)


def _states_eeg(session: Session, name: str) -> bool:
    """Whether the session file says which of this participant's channels are EEG."""
    participant = session.participants[name]
    amplifier = session.sites[participant.site].amplifiers[str(participant.amplifier)]
    return "eeg" in amplifier.ch_types.values()


def _to_voice(sound: AlignedSound) -> StudyVoice:
    track = sound.track
    return StudyVoice(
        name=f"{sound.name} at {sound.site}",
        sfreq=track.timebase.sfreq,
        n_frames=track.timebase.n_samples,
        read=lambda start, stop: track.read(start, stop)[0],
        bad_spans=to_spans(sound.bad_spans),
    )
