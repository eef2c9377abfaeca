"""Gives each participant of a dyad their labelled speech, and never two of them the same."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dyadlink.analysis_offline.sources.labels.label_file import LabelFile
from dyadlink.analysis_offline.sources.labels.tier import Tier
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.analysis_offline.study import Span
from dyadlink.errors import DyadlinkError
from dyadlink.text import fold, list_names, percent, quote

# Labels may end this far from the end of the audio.
END_TOLERANCE_S = 2.0
# Labels that go on for this many times the audio's length are in another unit.
WRONG_UNIT_RATIO = 100
# Of the time in which either of two people speaks, the share in which both do. Two who read in
# chorus reach the first. Only a copy, with its times rounded, reaches the second.
SUSPECT_OVERLAP = 0.5
COPIED_OVERLAP = 0.99


class LabelledSpeech(NamedTuple):
    """When each participant speaks, and when all rest if that is labelled.

    `descriptions` say what was read and guessed, and `warnings` what may be wrong. `routine` is as
    for `StudyDyad`.
    """

    speech: dict[str, list[Span]]
    rest: list[Span] | None
    descriptions: list[str]
    warnings: list[str]
    routine: dict[str, str]


class _ChosenTier(NamedTuple):
    """A participant's tier. As text, it names the tier and its file."""

    participant: str
    path: Path
    tier: Tier

    def __str__(self) -> str:
        return f"{quote(self.tier.name)} in {self.path}"


def read_speech(dyad: str, entries: Sequence[ParticipantEntry], seconds: float) -> LabelledSpeech:
    """Reads the `turns` of a dyad's rows. `seconds` is the length of its audio."""
    paths = dict.fromkeys(entry.turns for entry in entries if entry.turns)
    files = {path: LabelFile(path, dyad, entries) for path in paths}
    chosen = [
        _ChosenTier(entry.participant, entry.turns, files[entry.turns].tier_of(entry))
        for entry in entries
        if entry.turns
    ]
    unlabelled = [entry.participant for entry in entries if entry.sound and not entry.turns]
    if chosen and unlabelled:
        raise DyadlinkError(
            f"{quote(unlabelled[0])} has no turns, though a partner has. Fill in turns for all "
            "who speak, or for none."
        )
    warnings = [warning for one in chosen for warning in _check_times(one, seconds)]
    for one, other in itertools.combinations(chosen, 2):
        warnings += _check_distinct(one, other)
    warnings += _check_early_end(chosen, seconds)
    rests = [rest for file in files.values() if (rest := file.rest())][:1]
    descriptions = [note for file in files.values() for note in file.notes]
    routine = dict(map(_describe_choice, chosen))
    descriptions += routine
    descriptions += _describe_unused(list(files.values()), rests + [one.tier for one in chosen])
    speech = {one.participant: one.tier.spans for one in chosen}
    rest_spans = rests[0].spans if rests else None
    return LabelledSpeech(speech, rest_spans, descriptions, list(dict.fromkeys(warnings)), routine)


def _describe_choice(chosen: _ChosenTier) -> tuple[str, str]:
    """Returns a description, and its routine words."""
    text = f"{chosen.participant} speaks for {_covered_s(chosen.tier.spans):.0f} s, by {chosen}."
    is_own_name = fold(chosen.tier.name) == fold(chosen.participant)
    tier = "with their name" if is_own_name else quote(chosen.tier.name)
    return text, f"Their speech is the tier or speaker {tier}."


def _check_times(chosen: _ChosenTier, seconds: float) -> list[str]:
    """Refuses speech after the audio's end. Warns of what else does not fit the audio."""
    spans = chosen.tier.spans
    if not spans:
        return [f"{chosen} has no speech, so {quote(chosen.participant)} counts as silent."]
    first_s = min(start_s for start_s, _ in spans)
    last_s = max(stop_s for _, stop_s in spans)
    if last_s > seconds + END_TOLERANCE_S:
        remedy = "Give the labels of this audio, in its own time."
        if last_s > WRONG_UNIT_RATIO * seconds:
            remedy = "If its times are in milliseconds or samples, give them in seconds."
        raise DyadlinkError(
            f"{chosen.path} has speech until {last_s:.0f} s, but the audio ends at "
            f"{seconds:.0f} s. {remedy}"
        )
    warnings = []
    if first_s < 0:
        warnings.append(
            f"{chosen} has speech from {-first_s:g} s before the audio begins. That part is left "
            "out; check that the labels are in the audio's time."
        )
    end_s = chosen.tier.end_s
    if end_s is not None and abs(end_s - seconds) > END_TOLERANCE_S:
        warnings.append(
            f"{chosen.path} ends at {end_s:.0f} s and the audio at {seconds:.0f} s. Check that it "
            "labels this audio: where it has no label, nobody is taken to speak."
        )
    return warnings


def _check_early_end(chosen: list[_ChosenTier], seconds: float) -> list[str]:
    """Labels may be unfinished, or in minutes."""
    stops_s = [stop_s for one in chosen for _, stop_s in one.tier.spans]
    if not stops_s or max(stops_s) >= seconds / 2:
        return []
    return [
        f"The labelled speech ends at {max(stops_s):.0f} s of the audio's {seconds:.0f} s, and "
        "nobody is taken to speak after that."
    ]


def _check_distinct(one: _ChosenTier, other: _ChosenTier) -> list[str]:
    """Refuses the same speech for two people. Warns if it is much the same."""
    both = f"{quote(one.participant)} and {quote(other.participant)}"
    remedy = "Give each their own tier or speaker, and name it under tier."
    overlap = _overlap(one.tier.spans, other.tier.spans)
    if one.tier is other.tier and one.tier.intervals:
        raise DyadlinkError(f"{both} would both have the speech of {one}. {remedy}")
    if overlap >= COPIED_OVERLAP:
        raise DyadlinkError(f"{both} speak at the same times, by {one} and {other}. {remedy}")
    if overlap < SUSPECT_OVERLAP:
        return []
    return [
        f"By {one} and {other}, {both} speak at once for {percent(overlap)} of the time in which "
        "either speaks. Check that these label different people, and leave silence unlabelled."
    ]


def _overlap(one: list[Span], other: list[Span]) -> float:
    """Returns the time that is in both, as a share of the time that is in either."""
    either_s = _covered_s(one + other)
    both_s = _covered_s(one) + _covered_s(other) - either_s
    return both_s / either_s if either_s else 0.0


def _covered_s(spans: list[Span]) -> float:
    covered_s = 0.0
    reached_s = -math.inf
    for start_s, stop_s in sorted(spans):
        covered_s += max(0.0, stop_s - max(start_s, reached_s))
        reached_s = max(reached_s, stop_s)
    return covered_s


def _describe_unused(files: list[LabelFile], used: list[Tier]) -> list[str]:
    descriptions = []
    for file in files:
        unused = [tier.name for tier in file.tiers if tier.intervals and tier not in used]
        if unused:
            descriptions.append(
                f"Tiers or speakers of {file.path} that are nobody's, and are passed over: "
                f"{list_names(unused)}."
            )
    return descriptions
