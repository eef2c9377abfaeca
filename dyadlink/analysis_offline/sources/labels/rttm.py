"""Parses the SPEAKER lines of NIST's RTTM format.

Their ten fields are: SPEAKER, recording, channel, start, length, <NA>, <NA>, speaker, confidence
and <NA>. Some programs omit the last two, and some let spaces into the two names.
"""

import re
from pathlib import Path
from typing import NamedTuple

from dyadlink.analysis_offline.sources.labels.tier import LabelledInterval, Tier
from dyadlink.config.sheets import parse_number
from dyadlink.errors import DyadlinkError
from dyadlink.text import fold

NOT_GIVEN = ("<na>", "na", "n/a", "nan", "none", "null", "-")
N_FIELDS = 10
# The place of the field after the length, if the recording's name is one word.
AFTER_LENGTH = 5
N_NEEDED_FIELDS = 8
CONFIDENCE = re.compile(r"-?\d*[.,]\d+(e[+-]?\d+)?|\d+e-\d+", re.IGNORECASE)
# Comments, and the format's other types of line.
OTHER_LINE = re.compile(
    r"[;#].*|segment|noscore|no_rt_metadata|lexeme|non-lex|non-speech|filler|edit|ip|su|cb|a/p"
    r"|spkr-info"
)


class _SpeakerLine(NamedTuple):
    """`short_name` lacks the last word of `name`, if that could be the confidence."""

    recording: str
    name: str
    short_name: str
    interval: LabelledInterval


def parse_rttm(path: Path, content: str) -> list[Tier]:
    """Returns a tier for each speaker of each recording."""
    lines = []
    for number, text in enumerate(content.split("\n"), 1):
        fields = [field.strip('"') for field in text.split()]
        if not _is_meant_as_speech(fields):
            continue
        line = _parse_line(fields)
        if line is None:
            raise DyadlinkError(
                f"Line {number} of {path} is not RTTM. Write it as SPEAKER recording 1 start "
                "length <NA> <NA> speaker <NA> <NA>, in seconds, with spaces between the fields."
            )
        lines.append(line)
    # In "Speaker 1 <NA>" the 1 may be a confidence, but not if it tells two speakers apart.
    needs_full_names = len({line.name for line in lines}) > len({line.short_name for line in lines})
    tiers: dict[tuple[str, str], Tier] = {}
    for line in lines:
        name = line.name if needs_full_names else line.short_name
        new = Tier(name, [], recording=line.recording)
        tiers.setdefault((fold(line.recording), name), new).intervals.append(line.interval)
    return list(tiers.values())


def _is_meant_as_speech(fields: list[str]) -> bool:
    """A line with a misspelt type counts, so that it is refused and not lost."""
    if not fields or OTHER_LINE.fullmatch(fold(fields[0])):
        return False
    return fold(fields[0]) == "speaker" or any("<na>" in fold(field) for field in fields)


def _parse_line(fields: list[str]) -> _SpeakerLine | None:
    after_length = _find_end_of_times(fields)
    if fold(fields[0]) != "speaker" or after_length is None:
        return None
    start_s = parse_number(fields[after_length - 2])
    length_s = parse_number(fields[after_length - 1])
    if start_s is None or length_s is None or min(start_s, length_s) < 0:
        return None
    subtype, first_word, *last_fields = fields[after_length + 1 :]
    words = [first_word]
    while last_fields and not _ends_name(last_fields[0]):
        words.append(last_fields.pop(0))
    is_name_too_early = fold(first_word) == "<na>" and fold(subtype) not in NOT_GIVEN
    # Files that lack their last line end run together when they are joined.
    has_next_line = any(
        field.endswith("SPEAKER") for field in fields[after_length : 1 - N_NEEDED_FIELDS]
    )
    if is_name_too_early or has_next_line:
        return None
    name = " ".join(words)
    may_end_in_confidence = len(fields) <= N_FIELDS and words[-1].isdecimal()
    short_name = first_word if may_end_in_confidence else name
    recording = " ".join(fields[1 : after_length - 3])
    interval = LabelledInterval(start_s, start_s + length_s, name)
    return _SpeakerLine(recording, name, short_name, interval)


def _find_end_of_times(fields: list[str]) -> int | None:
    """Returns the place of the first field that follows two numbers and is not one."""
    is_number = [parse_number(field) is not None for field in fields]
    for place in range(AFTER_LENGTH, len(fields) - 2):
        # Only <NA> can vouch for times that are out of their place.
        is_end = fold(fields[place]) in NOT_GIVEN or (
            place == AFTER_LENGTH and len(fields) <= N_FIELDS and not is_number[place]
        )
        if is_end and is_number[place - 2] and is_number[place - 1]:
            return place
    return None


def _ends_name(field: str) -> bool:
    return fold(field) in NOT_GIVEN or bool(CONFIDENCE.fullmatch(field))
