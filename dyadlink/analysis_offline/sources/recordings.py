"""A session's own recordings, lined up as for an export, as a session of a study."""

from dataclasses import dataclass
from pathlib import Path

from dyadlink.analysis_offline.sources.blocks import marked_blocks
from dyadlink.analysis_offline.sources.exports import spans, voices_of
from dyadlink.analysis_offline.study import Person, StudyDyad, StudyVoice
from dyadlink.export.alignment.align import align
from dyadlink.export.dataset.dataset import AlignedSound
from dyadlink.recording.reader import find_recordings


@dataclass(frozen=True)
class RecordedSession:
    name: str
    runs: tuple[Path, ...]

    @property
    def files(self) -> tuple[Path, ...]:
        beside = ((run, wav) for run in self.runs for wav in sorted(run.parent.glob("*.wav")))
        return (*self.runs, *(wav for run, wav in beside if wav.name.startswith(run.stem)))

    def open(self, sfreq: float) -> StudyDyad:
        recordings = find_recordings(list(self.runs))
        data = align(recordings, sfreq, place_codes=False)
        sounds = {(sound.site, sound.name): _voice(sound) for sound in data.sounds}
        people = {
            name: Person(
                own.info, own.track, spans(own.bad_spans), *voices_of(name, own.site, sounds)
            )
            for name, own in data.brains.items()
        }
        seconds = data.timebase.seconds
        markers = ((m.onset_s, m.text) for m in data.markers)
        blocks = marked_blocks(markers, recordings[0].started.settings().blocks, seconds)
        return StudyDyad(people, seconds, blocks, notes=data.notes)


def _voice(sound: AlignedSound) -> StudyVoice:
    track = sound.track
    name = f"{sound.name} at {sound.site}"
    return StudyVoice(
        name,
        track.timebase.sfreq,
        track.timebase.n_samples,
        lambda start, stop: track.read(start, stop)[0],
        spans(sound.bad_spans),
    )
