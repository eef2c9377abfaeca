"""Opens a session that `dyadlink export` wrote, as BIDS or FIF."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import mne
import msgspec

from dyadlink.analysis_offline.signal_quality import with_known_quality
from dyadlink.analysis_offline.sources import files
from dyadlink.analysis_offline.sources.bids.sidecars import apply_sidecars, sidecar_files
from dyadlink.analysis_offline.sources.blocks import marked_blocks
from dyadlink.analysis_offline.sources.channel_annotations import with_channel_annotations
from dyadlink.analysis_offline.study import Span, StudyDyad, StudyParticipant, StudyVoice
from dyadlink.assessment import findings
from dyadlink.assessment.quality import SignalQuality
from dyadlink.config import parse_session
from dyadlink.config.simulated_parts import simulated_parts
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError, refuse_newer
from dyadlink.export.dataset.dataset import AlignedMarker, BadSpan
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.export.formats.bids.labels import SOURCES
from dyadlink.hardware.channels import guess_positions
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.mne_readers import files_read, read_recording
from dyadlink.hardware.files.source import length_s
from dyadlink.hardware.interpretation import describe_source
from dyadlink.recording.streams import FORMAT_VERSION

# The names of audio tracks are these, followed by a participant's name.
SPOKEN_BY = "spoken by "
HEARD_BY = "heard by "
HEARD_FROM = "heard from "


class _Version(msgspec.Struct):
    """The one key of export.json that every version has."""

    format_version: int


class _Versions(_Version):
    """The assessment in export.json has a version of its own."""

    assessment: _Version | None = None


class _ExportedBrain(msgspec.Struct):
    """A participant's entry in export.json."""

    files: list[str]
    site: str
    bad_spans: list[BadSpan]


class _ExportedSound(msgspec.Struct):
    """An audio track's entry in export.json."""

    file: str
    site: str
    name: str
    bad_spans: list[BadSpan]


class _ExportedLabels(msgspec.Struct):
    """The BIDS labels in export.json."""

    session: str


class _ExportedRun(msgspec.Struct):
    """A recording's entry in export.json."""

    session_file: str


class _Manifest(msgspec.Struct):
    """What a study needs of export.json."""

    session: dict[str, str]
    sfreq: float
    n_samples: int
    participants: dict[str, _ExportedBrain]
    sounds: list[_ExportedSound]
    markers: list[AlignedMarker]
    recordings: Annotated[list[_ExportedRun], msgspec.Meta(min_length=1)]
    bids: _ExportedLabels | None = None
    quality: list[SignalQuality] | None = None  # 0.1.0 wrote none
    assessment: findings.Assessment | None = None  # nor this


@dataclass(frozen=True)
class ExportedSession:
    """An export, as a `DyadSource`. The paths in its export.json are relative to `root`."""

    name: str
    session_id: str
    manifest_path: Path
    root: Path
    files: tuple[Path, ...]

    def open(self, sfreq: float) -> StudyDyad:
        """Opens the export. What the user has since marked as bad in its files counts as bad."""
        manifest = _read_manifest(self.manifest_path)
        seconds = manifest.n_samples / manifest.sfreq
        timebase = Timebase.spanning(0.0, seconds, sfreq)
        voices = {}
        for sound in manifest.sounds:
            path = self.root / sound.file
            voices[sound.site, sound.name] = files.open_voice(path, 1, to_spans(sound.bad_spans))
        participants = {}
        descriptions = []
        routine = {}
        warnings = []
        for name, brain in manifest.participants.items():
            source, info, own_warnings = _open_brain(self.root / brain.files[0], manifest)
            warnings += own_warnings
            guess_positions(source)
            described = describe_source(source.layout, source.interpretation)
            description = f"{name} is {Path(brain.files[0]).name}. {described}"
            descriptions.append(description)
            routine[description] = described
            track = files.source_track(source, timebase)
            bad_spans = to_spans(brain.bad_spans) + source.bad_spans_s
            spoken, heard = find_voices(name, brain.site, voices)
            participant = StudyParticipant(info, track, bad_spans, spoken, heard)
            participants[name], applied = with_channel_annotations(
                name, participant, source.channel_bad_spans_s, seconds
            )
            descriptions += applied
        markers = ((marker.onset_s, marker.text) for marker in manifest.markers)
        session = parse_session(manifest.recordings[0].session_file, self.manifest_path)
        blocks = marked_blocks(markers, session.analysis.blocks, seconds)
        simulated = simulated_parts(session)
        dyad = StudyDyad(participants, seconds, blocks, simulated=simulated, warnings=warnings)
        dyad.descriptions.extend(descriptions)
        dyad.routine.update(routine)
        dyad = replace(dyad, assessment=manifest.assessment)
        if manifest.quality is None:
            return replace(dyad, is_assessed=False)
        return with_known_quality(dyad, manifest.quality)


def find_export(path: Path) -> ExportedSession | None:
    """Returns the session of an export.json, or None if it has no EEG or MEG that MNE reads."""
    manifest = _read_manifest(path)
    if manifest.bids:
        root = path.parents[len(Path(SOURCES).parts) + 1]
        name = manifest.bids.session
    else:
        root = path.parent
        name = root.absolute().name
    brain_files = [root / file for brain in manifest.participants.values() for file in brain.files]
    if not brain_files or any(file.suffix == ".xdf" for file in brain_files):
        return None
    all_files = [path]
    for file in brain_files:
        all_files += files_read(file)
    if manifest.bids:  # what a user marks as bad in BIDS goes into these tables
        for file in brain_files:
            all_files += sidecar_files(file)
    all_files += [root / sound.file for sound in manifest.sounds]
    return ExportedSession(name, manifest.session.get("id", name), path, root, tuple(all_files))


def to_spans(bad_spans: list[BadSpan]) -> list[Span]:
    return [(span.onset_s, span.onset_s + span.duration_s) for span in bad_spans]


def find_voices(
    name: str, site: str, voices: dict[tuple[str, str], StudyVoice]
) -> tuple[StudyVoice | None, list[StudyVoice]]:
    """Returns what a participant said and what they heard. `voices` are by site and track name.

    One with no earphones is taken to hear the others' microphones with no delay.
    """
    if heard := voices.get((site, HEARD_BY + name)):
        return voices.get((site, SPOKEN_BY + name)), [heard]
    by_speaker = {}
    for (track_site, track), voice in voices.items():
        if track_site == site and track.startswith(HEARD_FROM):
            by_speaker[track.removeprefix(HEARD_FROM)] = voice
    for (_, track), voice in voices.items():  # the speaker's own recording is preferred
        if track.startswith(SPOKEN_BY):
            by_speaker[track.removeprefix(SPOKEN_BY)] = voice
    spoken = by_speaker.pop(name, None)
    return spoken, list(by_speaker.values())


def _read_manifest(path: Path) -> _Manifest:
    try:
        content = read_text(path, max_mb=None)
        version = msgspec.json.decode(content, type=_Version).format_version
        refuse_newer(path, version, FORMAT_VERSION)
        if assessment := msgspec.json.decode(content, type=_Versions).assessment:
            refuse_newer(path, assessment.format_version, findings.FORMAT_VERSION)
        return msgspec.json.decode(content, type=_Manifest)
    except msgspec.DecodeError as error:
        raise DyadlinkError(
            f"{path} cannot be read ({error}). Export that session again."
        ) from None


def _open_brain(path: Path, manifest: _Manifest) -> tuple[MneFile, mne.Info, list[str]]:
    """Returns a participant's file and `info` with the user's changes, and warnings of those."""
    raw, warnings = read_recording(path)
    if not isinstance(raw, mne.io.BaseRaw):
        raise DyadlinkError(f"{path} holds epochs. Give the continuous recording.")
    if manifest.bids:
        warnings += apply_sidecars(raw, path, manifest.markers)
    source = MneFile(raw, name=str(path))
    found_s = length_s(source)
    seconds = manifest.n_samples / manifest.sfreq
    if abs(found_s - seconds) > 1 / source.layout.sfreq:
        raise DyadlinkError(
            f"{path} lasts {found_s:g} s, but {seconds:g} s were exported, so its times are "
            "not known. Restore it, and mark as bad what you want to leave out."
        )
    return source, raw.info, warnings
