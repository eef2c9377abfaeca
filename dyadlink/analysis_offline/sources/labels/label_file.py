"""Reads a file of labels, and finds a participant's tier in it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dyadlink.analysis_offline.sources.labels.rttm import parse_rttm
from dyadlink.analysis_offline.sources.labels.textgrid import parse_textgrid
from dyadlink.analysis_offline.sources.labels.tier import Tier
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.config.protocol import REST
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.text import fold, list_names, lookup, quote, suggest

MAX_MB = 50


def read_tiers(path: Path) -> list[Tier]:
    """Returns a TextGrid's tiers or an RTTM file's speakers, whatever the file is named."""
    content = read_text(path, MAX_MB, code_page="cp1252")
    if content.startswith("ooBinaryFile"):
        raise DyadlinkError(f"{path} is a binary TextGrid. In Praat, save it as a text file.")
    tiers = parse_textgrid(path, content)
    if tiers is not None:
        return tiers
    if speakers := parse_rttm(path, content):
        return speakers
    raise DyadlinkError(
        f"{path} is not a TextGrid, and has no SPEAKER line of RTTM. Save the labels as either."
    )


class LabelFile:
    """The tiers in one file that concern a dyad, whose rows are `entries`.

    `notes` say what was guessed.
    """

    def __init__(self, path: Path, dyad: str, entries: Sequence[ParticipantEntry]) -> None:
        self.path = path
        self.notes: list[str] = []
        self._entries = entries
        self._divided: list[str] = []
        tiers = self._of_this_recording(read_tiers(path), dyad)
        self.tiers = [part for tier in tiers for part in self._by_speaker(tier, tiers)]

    def rest(self) -> Tier | None:
        return self._named(REST, [tier for tier in self.tiers if not tier.is_points])

    def tier_of(self, entry: ParticipantEntry) -> Tier:
        """Returns the tier that the row names; by default the participant's, or the only one."""
        names_tier = entry.tier and not lookup(entry.tier, self._divided)
        wanted = entry.tier if entry.tier and names_tier else entry.participant
        of_intervals = [tier for tier in self.tiers if not tier.is_points]
        if tier := self._named(wanted, of_intervals):
            return tier
        if lookup(wanted, [tier.name for tier in self.tiers]):
            raise DyadlinkError(
                f"Tier {quote(wanted)} of {self.path} has points, which do not say how long "
                "anyone speaks. Name a tier of intervals under tier."
            )
        of_speech = [tier for tier in of_intervals if fold(tier.name) != REST]
        if entry.tier or len(of_speech) != 1:
            raise DyadlinkError(
                f"{self.path} has no tier or speaker {quote(wanted)}, so name one under tier. "
                f"{suggest(wanted, [tier.name for tier in of_intervals])}"
            )
        (only,) = of_speech
        if partner := lookup(only.name, [other.participant for other in self._entries]):
            raise DyadlinkError(
                f"{self.path} labels only {quote(partner)}, but is under turns for "
                f"{quote(entry.participant)}. Give each their own labels."
            )
        self.notes.append(
            f"{quote(only.name)} is the only tier or speaker of {self.path}, so it is guessed to "
            f"be {quote(entry.participant)}."
        )
        return only

    def _named(self, name: str, tiers: list[Tier]) -> Tier | None:
        spelling = lookup(name, dict.fromkeys(tier.name for tier in tiers))
        found = [tier for tier in tiers if tier.name == spelling]
        if len(found) > 1:
            raise DyadlinkError(f"{self.path} has two tiers named {quote(spelling)}. Rename one.")
        return found[0] if found else None

    def _of_this_recording(self, tiers: list[Tier], dyad: str) -> list[Tier]:
        """An RTTM file may label a whole corpus. Its recordings are named for their audio files."""
        recordings = {fold(tier.recording): tier.recording for tier in tiers}
        if len(recordings) < 2:
            return tiers
        names = [dyad]
        for entry in self._entries:
            if entry.turns == self.path and (audio := entry.sound or entry.heard):
                names += [audio.stem, audio.name]
        matches = {fold(name) for name in names}.intersection(recordings)
        if len(matches) != 1:
            raise DyadlinkError(
                f"{self.path} labels {len(recordings)} recordings "
                f"({list_names(recordings.values())}), and not just one of "
                "them is named as this dyad or its audio file. Give each its own file."
            )
        (match,) = matches
        self.notes.append(
            f"Of the {len(recordings)} recordings that {self.path} labels, "
            f"{quote(recordings[match])} is used, by its name."
        )
        return [tier for tier in tiers if fold(tier.recording) == match]

    def _by_speaker(self, tier: Tier, tiers: list[Tier]) -> list[Tier]:
        """Returns a tier for each label if the labels say who speaks, or else just `tier`."""
        if not self._has_names_as_labels(tier, tiers):
            return [tier]
        parts: dict[str, Tier] = {}
        for interval in tier.intervals:
            new = replace(tier, name=interval.label, intervals=[])
            parts.setdefault(fold(interval.label), new).intervals.append(interval)
        self._divided.append(tier.name)
        self.notes.append(
            f"The labels in tier {quote(tier.name)} of {self.path} are taken to say who speaks."
        )
        return list(parts.values())

    def _has_names_as_labels(self, tier: Tier, tiers: list[Tier]) -> bool:
        """Whether most of its labels are the names of people who have no tier of their own.

        That "a" is both a word and a participant is not enough.
        """
        wanted = [fold(entry.tier or entry.participant) for entry in self._entries if entry.turns]
        is_one_persons = len(wanted) > 1 and wanted.count(fold(tier.name)) == 1
        if is_one_persons:
            return False
        names = {*wanted, *(fold(entry.participant) for entry in self._entries)}
        names -= {fold(other.name) for other in tiers}
        labels = [fold(interval.label) for interval in tier.intervals]
        naming = [label for label in labels if label in names]
        return len(set(naming)) > 1 and len(naming) > len(labels) / 2
