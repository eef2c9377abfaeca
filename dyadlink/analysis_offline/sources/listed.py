"""A session whose files a table lists. Its time is that of its sound files."""

import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from dyadlink.analysis_offline.sources import files
from dyadlink.analysis_offline.sources.alignment import Alignment, align
from dyadlink.analysis_offline.sources.blocks import marked_blocks
from dyadlink.analysis_offline.sources.labels import read_labels
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.analysis_offline.study import MarkedSpan, Person, Span, StudyDyad, StudyVoice
from dyadlink.config.protocol import LISTENER, REST, SPEAKER, Label
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.hardware.montages import read_montage
from dyadlink.text import fold, lookup, quote, suggest

# With nothing to align them by, files whose lengths differ by more hardly began together.
ALIKE_S = 2.0


@dataclass(frozen=True)
class ListedSession:
    name: str
    entries: tuple[ParticipantEntry, ...]

    @property
    def files(self) -> tuple[Path, ...]:
        named = [p for e in self.entries for p in (e.sound, e.heard, e.turns, e.montage)]
        brains = [p for e in self.entries if e.brain for p in files.with_companions(e.brain)]
        return (*brains, *(path for path in named if isinstance(path, Path)))

    def open(self, sfreq: float) -> StudyDyad:
        spoken = {
            e.participant: files.open_voice(e.sound, e.sound_channel)
            for e in self.entries
            if e.sound
        }
        heard = {e.participant: files.open_voice(e.heard, None) for e in self.entries if e.heard}
        voices = list({v.name: v for v in [*spoken.values(), *heard.values()]}.values())
        if not voices:
            raise DyadlinkError("No row has a sound file. Fill in sound or heard.")
        seconds = min(voice.n_frames / voice.sfreq for voice in voices)
        brains = [_ListedBrain(entry, voices, seconds) for entry in self.entries if entry.brain]
        if not brains:
            raise DyadlinkError("No row has a brain file. Fill in brain.")
        people = {}
        timebase = Timebase.spanning(0.0, seconds, sfreq)
        for brain in brains:
            name = brain.entry.participant
            others = {voice.name: voice for who, voice in spoken.items() if who != name}
            at_ears = [heard[name]] if name in heard else list(others.values())
            people[name] = brain.person(timebase, spoken.get(name), at_ears)
        speech, rests = self._labels(seconds)
        notes = [note for brain in brains for note in brain.notes]
        return StudyDyad(people, seconds, self._blocks(brains, seconds) + rests, speech, notes)

    def _labels(self, seconds: float) -> tuple[dict[str, list[Span]] | None, list[MarkedSpan]]:
        speech = {}
        rests = dict[Path, MarkedSpan]()
        for entry in self.entries:
            if entry.turns is None:
                continue
            tiers = read_labels(entry.turns)
            speech[entry.participant] = spans = tiers[_tier(entry, list(tiers))]
            if (last_s := max((stop_s for _, stop_s in spans), default=0)) > seconds + ALIKE_S:
                raise DyadlinkError(
                    f"{entry.turns} has speech until {last_s:.0f} s, but the sound ends at "
                    f"{seconds:.0f} s. Give the labels of this sound, in its own time."
                )
            if rest := lookup(REST, tiers):
                rests[entry.turns] = MarkedSpan(self._label(REST, None), tiers[rest])
        if speech and (left := [e for e in self.entries if e.sound and not e.turns]):
            raise DyadlinkError(
                f"{quote(left[0].participant)} has no turns, though a partner has. Fill in turns "
                "for all who speak, or for none."
            )
        return speech or None, list(rests.values())[:1]

    def _blocks(self, brains: list["_ListedBrain"], seconds: float) -> list[MarkedSpan]:
        if not any(brain.entry.turn_marker for brain in brains):
            return max((marked_blocks(brain.markers(), {}, seconds) for brain in brains), key=len)
        starts = [(s, b.entry) for b in brains for s in b.times_of(b.entry.turn_marker)]
        resting = next((brain for brain in brains if brain.entry.rest_marker), None)
        rests_s = resting.times_of(resting.entry.rest_marker) if resting else []
        edges_s = [*(time_s for time_s, _ in starts), *rests_s, seconds]

        def span(start_s: float, entry: ParticipantEntry) -> list[Span]:
            next_s = min((edge_s for edge_s in edges_s if edge_s > start_s), default=start_s)
            return [(start_s, min(next_s, start_s + (entry.turn_s or np.inf)))]

        turns = [MarkedSpan(self._label("turn", e.participant), span(s, e)) for s, e in starts]
        rest = self._label(REST, None)
        return turns + [MarkedSpan(rest, span(s, resting.entry)) for s in rests_s if resting]

    def _label(self, name: str, speaker: str | None) -> Label:
        roles = {entry.participant: LISTENER if speaker else REST for entry in self.entries}
        return Label(name, False, roles | ({speaker: SPEAKER} if speaker else {}))


class _ListedBrain:
    def __init__(self, entry: ParticipantEntry, voices: list[StudyVoice], seconds: float) -> None:
        assert entry.brain is not None
        self.entry = entry
        self._path = entry.brain
        self._raw, self.notes = files.open_raw(entry.brain)
        raw = self._raw
        who = quote(entry.participant)
        self._copy = self._channel(entry.audio_copy) if entry.audio_copy else None
        self._alignment = Alignment(entry.offset_s or 0.0)
        if self._copy is not None:
            what = f"Channel {quote(entry.audio_copy)} of {entry.brain}"
            copy = raw.get_data([self._copy], verbose="error")[0]
            self._alignment = found = align(copy, raw.info["sfreq"], voices, what)
            self.notes.append(
                f"By its audio copy, the sound begins {found.offset_s:.4f} s into the brain file "
                f"of {who}, and drifts by {1e6 * found.drift:.1f} ppm; 95 % of the measurements "
                f"lie within {1000 * found.scatter_s:.2f} ms of that."
            )
        elif entry.offset_s is None and abs(raw.duration - seconds) > ALIKE_S:
            raise DyadlinkError(
                f"{entry.brain} lasts {raw.duration:.0f} s and the sound {seconds:.0f} s, so they "
                "may not begin together. Give audio_copy or offset_s, which is 0 if they do."
            )
        if self._in_session(raw.duration) <= 0 or self._in_session(0) >= seconds:
            raise DyadlinkError(f"The sound lies outside {entry.brain}. Correct offset_s.")

    def person(
        self, timebase: Timebase, spoken: StudyVoice | None, heard: list[StudyVoice]
    ) -> Person:
        raw = self._raw
        entry = self.entry
        picks = [row for part in entry.channels for row in self._range(part)]
        picks = [r for r in dict.fromkeys(picks or range(len(raw.ch_names))) if r != self._copy]
        info = mne.pick_info(raw.info, picks, verbose="error")
        mne.rename_channels(info, _without_cap(info["ch_names"]), verbose="error")
        if entry.montage:
            montage = read_montage(entry.montage)
            info.set_montage(montage, match_case=False, on_missing="ignore", verbose="error")
        ends = np.array([0.0, raw.n_times - 1])
        times_s = np.array([self._in_session(end / raw.info["sfreq"]) for end in ends])
        bad = [
            (self._in_session(start_s), self._in_session(stop_s))
            for start_s, stop_s, text in files.annotated(raw)
            if files.is_bad(text)
        ]
        bad += [(0.0, times_s[0])] * bool(times_s[0] > 0) + [(times_s[1], np.inf)]
        return Person(info, files.track_of(raw, picks, timebase, ends, times_s), bad, spoken, heard)

    def markers(self) -> list[tuple[float, str]]:
        return [(self._in_session(at_s), text) for at_s, _, text in files.annotated(self._raw)]

    def times_of(self, wanted: tuple[str, ...]) -> list[float]:
        """Annotations, or codes on a trigger channel. "Stimulus/S  1" is also S 1, and 1."""
        markers = self.markers()
        raw = self._raw
        if wanted and "stim" in raw.get_channel_types():
            events = mne.find_events(raw, shortest_event=1, initial_event=True, verbose="error")
            # BioSemi keeps its own flags above the sixteenth bit.
            markers += [
                (
                    self._in_session((sample - raw.first_samp) / raw.info["sfreq"]),
                    str(code & 0xFFFF),
                )
                for sample, _, code in events
            ]
        times_s = set()
        for name in wanted:
            if not (found := {s for s, text in markers if _bare(name) in _spellings(text)}):
                known = list(dict.fromkeys(text for _, text in markers))[:20]
                raise DyadlinkError(
                    f"{self._path} has no marker {quote(name)}. {suggest(name, known)}"
                )
            times_s |= found
        return sorted(times_s)

    def _in_session(self, time_s: float) -> float:
        return (time_s - self._alignment.offset_s) / (1 + self._alignment.drift)

    def _channel(self, name: str) -> int:
        names: list[str] = self._raw.ch_names
        if (found := lookup(name, names)) is None:
            raise DyadlinkError(
                f"{self._path} has no channel {quote(name)}. {suggest(name, names)}"
            )
        return names.index(found)

    def _range(self, part: str) -> range:
        first, _, last = part.partition("..")
        ends = sorted(self._channel(name) for name in (first, last or first))
        return range(ends[0], ends[1] + 1)


def _tier(entry: ParticipantEntry, tiers: list[str]) -> str:
    speaking = [tier for tier in tiers if fold(tier) != REST]
    wanted = entry.tier or entry.participant
    if found := lookup(wanted, tiers) or (len(speaking) == 1 and not entry.tier and speaking[0]):
        return found
    raise DyadlinkError(
        f"{entry.turns} has no tier or speaker {quote(wanted)}, so name one under tier. "
        f"{suggest(wanted, tiers)}"
    )


def _bare(text: str) -> str:
    return "".join(fold(text).split())


def _spellings(text: str) -> set[str]:
    last = _bare(text).rpartition("/")[2]
    return {_bare(text), last, re.sub(r"^s(?=\d+$)", "", last)}


def _without_cap(names: list[str]) -> dict[str, str]:
    """Two caps in one file are told apart as Cz_1 and Cz_2, or as 1-Cz and 2-Cz."""
    for pattern in (r"_\d$", r"^\d-"):
        marks = {found[0] for name in names if (found := re.search(pattern, name))}
        bare = {name: re.sub(pattern, "", name) for name in names}
        if len(marks) == 1 and len({*bare.values()}) == len(names):
            return bare
    return {}
