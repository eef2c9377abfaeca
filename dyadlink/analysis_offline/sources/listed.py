"""Opens a session whose files a study's table lists. Its time is that of its audio files."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from dyadlink.analysis_offline.sources import files
from dyadlink.analysis_offline.sources.blocks import marked_blocks
from dyadlink.analysis_offline.sources.labels.speech import read_speech
from dyadlink.analysis_offline.sources.listed_pairs import check_pair
from dyadlink.analysis_offline.sources.listed_recording import ListedRecording
from dyadlink.analysis_offline.sources.microphones import check_microphones
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.analysis_offline.study import MarkedSpan, StudyDyad, StudyVoice
from dyadlink.assessment.findings import FindingCode, SessionFinding
from dyadlink.config.protocol import LISTENER, REST, SPEAKER, Label
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.hardware.files.mne_readers import files_read
from dyadlink.hardware.files.timeline import LENGTH_TOLERANCE_S
from dyadlink.notices import Severity
from dyadlink.text import quote

# Two amplifiers' copies of one trigger lie closer than this, and two people's turns do not.
SAME_TURN_S = 0.25


@dataclass(frozen=True)
class ListedSession:
    """The rows of one dyad in a study's table, as a `DyadSource`."""

    name: str
    entries: tuple[ParticipantEntry, ...]

    @property
    def files(self) -> tuple[Path, ...]:
        paths = []
        for entry in self.entries:
            if entry.brain:
                paths += files_read(entry.brain)
            others = (entry.sound, entry.heard, entry.turns, entry.montage)
            paths += [path for path in others if isinstance(path, Path)]
        return tuple(paths)

    def open(self, sfreq: float) -> StudyDyad:
        """Opens and aligns the files. The session is as long as its shortest audio file."""
        spoken = {}
        heard = {}
        for entry in self.entries:
            if entry.sound:
                spoken[entry.participant] = files.open_voice(entry.sound, entry.sound_channel)
            if entry.heard:
                heard[entry.participant] = files.open_voice(entry.heard, None)
        voices = list({voice.name: voice for voice in [*spoken.values(), *heard.values()]}.values())
        if not voices:
            raise DyadlinkError("No row has an audio file. Fill in sound or heard.")
        seconds = min(voice.n_frames / voice.sfreq for voice in voices)
        recordings = self._open_recordings(voices, seconds)
        if not recordings:
            raise DyadlinkError("No row has an EEG or MEG file. Fill in brain.")
        pairs = itertools.combinations(recordings, 2)
        doubts = [text for one, other in pairs for text in check_pair(one, other)]

        timebase = Timebase.spanning(0.0, seconds, sfreq)
        participants = {}
        for recording in recordings:
            name = recording.entry.participant
            partners = {voice.name: voice for who, voice in spoken.items() if who != name}
            at_ears = [heard[name]] if name in heard else list(partners.values())
            participants[name] = recording.to_participant(timebase, spoken.get(name), at_ears)
        labels = read_speech(self.name, self.entries, seconds)
        blocks = self._find_blocks(recordings, seconds)
        if labels.rest is not None:
            blocks.append(MarkedSpan(self._rest_label(), labels.rest))
        dyad = StudyDyad(participants, seconds, blocks, labels.speech or None)
        for recording in recordings:
            dyad.notes.extend(recording.notes)
            dyad.descriptions.extend(recording.descriptions)
            dyad.routine.update(recording.routine)
            dyad.warnings.extend(recording.warnings)
            if (from_s := recording.unaligned_from_s) is not None:
                dyad.unaligned_from_s[recording.entry.participant] = from_s
        mixed = self._describe_mixed_channels()
        dyad.descriptions.extend([*labels.descriptions, *mixed])
        dyad.routine.update(labels.routine | mixed)
        doubts += check_microphones(dyad, spoken)
        dyad.warnings.extend(doubts)
        dyad.doubts.extend(
            SessionFinding(FindingCode.FILES_DISAGREE, Severity.WARNING, text, seconds=seconds)
            for text in doubts
        )
        dyad.warnings.extend(
            [*labels.warnings, *_length_warnings(voices), *self._marker_warnings()]
        )
        return replace(dyad, is_assessed=False, has_listed_files=True)

    def _open_recordings(self, voices: list[StudyVoice], seconds: float) -> list[ListedRecording]:
        """A row that does not say where the audio begins is aligned as another of its file is."""
        entries = [entry for entry in self.entries if entry.brain]
        recordings: dict[str, ListedRecording] = {}
        for entry in sorted(entries, key=lambda entry: not entry.has_alignment):
            partners = (one for one in recordings.values() if one.entry.shares_file(entry))
            alignment = next((partner.alignment for partner in partners), None)
            recordings[entry.participant] = ListedRecording(entry, voices, seconds, alignment)
        in_order = [recordings[entry.participant] for entry in entries]
        for one in in_order:
            others = [other for other in in_order if not other.entry.shares_file(one.entry)]
            one.limit_to_aligned(others)
        return in_order

    def _find_blocks(self, recordings: list[ListedRecording], seconds: float) -> list[MarkedSpan]:
        """Finds turns and rest by the table's markers, or else by those of a dyadlink protocol."""
        if not any(recording.entry.turn_marker for recording in recordings):
            found = [marked_blocks(recording.markers(), {}, seconds) for recording in recordings]
            return max(found, key=len)
        # Each block's start, its label, and the row that says how long it may last.
        starts = []
        turns_s = {one.entry: one.times_of("turn_marker") for one in recordings}
        _refuse_same_turns(turns_s)
        for entry, times_s in turns_s.items():
            label = self._turn_label(entry.participant)
            starts += [(time_s, label, entry) for time_s in times_s]
        for recording in recordings:
            entry = recording.entry
            if entry.rest_marker:
                label = self._rest_label()
                starts += [(time_s, label, entry) for time_s in recording.times_of("rest_marker")]
                break
        edges_s = [*(start_s for start_s, _, _ in starts), seconds]
        blocks = []
        for start_s, label, entry in starts:
            next_s = min((edge_s for edge_s in edges_s if edge_s > start_s), default=start_s)
            stop_s = min(next_s, start_s + (entry.turn_s or math.inf))
            blocks.append(MarkedSpan(label, [(start_s, stop_s)]))
        return blocks

    def _describe_mixed_channels(self) -> dict[str, str]:
        """Returns descriptions, each with its routine words."""
        described = {}
        for entry in self.entries:
            if entry.sound and not entry.sound_channel:
                n_channels = files.count_channels(entry.sound)
                if n_channels > 1:
                    text = (
                        f"With no sound_channel, the voice is the mean of the {n_channels} "
                        "channels of sound."
                    )
                    described[f"For {entry.participant}: {text}"] = text
        return described

    def _marker_warnings(self) -> Iterator[str]:
        """Yields a sentence on markers that the table names, and that cannot be used."""
        if not any(entry.turn_marker and entry.brain for entry in self.entries):
            if any(entry.rest_marker or entry.turn_marker for entry in self.entries):
                yield "No row has both brain and turn_marker, so the markers' columns are not used."
            return
        for entry in self.entries:
            if entry.turn_marker and not entry.brain:
                yield f"The turn_marker of {entry.participant} is not used: the row has no brain."

    def _turn_label(self, speaker: str) -> Label:
        roles = {entry.participant: LISTENER for entry in self.entries}
        roles[speaker] = SPEAKER
        return Label("turn", False, roles)

    def _rest_label(self) -> Label:
        return Label(REST, False, {entry.participant: REST for entry in self.entries})


def _refuse_same_turns(turns_s: dict[ParticipantEntry, list[float]]) -> None:
    """Takes when each row's turns begin. A `turn_marker` may have been copied down the column."""
    for one, other in itertools.combinations(turns_s, 2):
        if not turns_s[one] or len(turns_s[one]) != len(turns_s[other]):
            continue
        pairs_s = zip(turns_s[one], turns_s[other], strict=True)
        if all(abs(own_s - other_s) < SAME_TURN_S for own_s, other_s in pairs_s):
            raise DyadlinkError(
                f"The turns of {quote(one.participant)} and {quote(other.participant)} begin at "
                "the same times. Under turn_marker, give each the markers of their own turns."
            )


def _length_warnings(voices: list[StudyVoice]) -> Iterator[str]:
    lengths_s = {voice.name: voice.n_frames / voice.sfreq for voice in voices}
    shortest = min(lengths_s, key=lambda name: lengths_s[name])
    longest_s = max(lengths_s.values())
    if longest_s - lengths_s[shortest] > LENGTH_TOLERANCE_S:
        yield (
            f"The session ends after {lengths_s[shortest]:.0f} s, with {shortest}. Its longest "
            f"audio has {longest_s:.0f} s: check that they begin together."
        )
