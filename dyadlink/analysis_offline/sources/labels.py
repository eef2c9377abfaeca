"""Reads who speaks when, from a Praat TextGrid or an RTTM file."""

import re
from pathlib import Path

from praatio.utilities import textgrid_io

from dyadlink.analysis_offline.study import Span
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.text import fold

MAX_MB = 50
# What aligners and transcribers write for an interval with no speech.
SILENT = ("", "#", "_", "sil", "sp", "silent", "silence", "pause", "<sil>", "<p:>", "<eps>")
TEXTGRID_START = re.compile(r'\s*File type\s*=\s*"ooTextFile', re.IGNORECASE)
# In a TextGrid's long and short form alike: how many tiers it has; and, after a tier's class, name
# and two times, how many intervals or points that has.
STATED_TIERS = re.compile(r"<exists>\s*(?:size\s*=\s*)?(\d+)")
STATED_ENTRIES = re.compile(r'"(?:Interval|Text)Tier"\s*\n(?:.*\S.*\n\s*){3}\D*(\d+)')
# The places of the fields in an RTTM line.
RTTM_RECORDING = 1
RTTM_START = 3
RTTM_LENGTH = 4
RTTM_SPEAKER = 7
# A larger time, of over eleven days, is not in seconds.
MAX_RTTM_S = 1e6


def read_labels(path: Path) -> dict[str, list[Span]]:
    """Returns the spans of speech, by a TextGrid's tier or an RTTM file's speaker."""
    text = read_text(path, MAX_MB, code_page="cp1252")
    if TEXTGRID_START.match(text):
        return _parse_textgrid(path, text)
    if text.startswith("ooBinaryFile"):
        raise DyadlinkError(f"{path} is a binary TextGrid. In Praat, save it as a text file.")
    if speech := _parse_rttm(path, text):
        return speech
    raise DyadlinkError(f"{path} is not a TextGrid, and has no SPEAKER line of RTTM. Give one.")


def _parse_textgrid(path: Path, text: str) -> dict[str, list[Span]]:
    remedy = "Open it in Praat, and save it again as a text file."
    try:
        tiers = textgrid_io.parseTextgridStr(f"{text.strip()}\n", True)["tiers"]
        named_spans = [
            (tier["name"], _speech_spans(tier["entries"]))
            for tier in tiers
            if tier["class"] == "IntervalTier"
        ]
    except Exception:  # praatio fails in many ways
        raise DyadlinkError(f"{path} is a damaged TextGrid. {remedy}") from None
    # praatio silently reads what there is of a file that was cut short.
    if not _is_complete(text, [len(tier["entries"]) for tier in tiers]):
        raise DyadlinkError(f"{path} is cut short or damaged. {remedy}")
    names = [name for name, _ in named_spans]
    for name in names:
        if names.count(name) > 1:
            raise DyadlinkError(f'{path} has two tiers named "{name}". Rename one.')
    return dict(named_spans)


def _speech_spans(intervals: list[tuple[str, str, str]]) -> list[Span]:
    """Takes each interval's start, end and label. Silent ones too must have valid times."""
    spans = [((float(start), float(end)), label) for start, end, label in intervals]
    return [span for span, label in spans if fold(label) not in SILENT]


def _is_complete(text: str, n_entries_by_tier: list[int]) -> bool:
    """Whether as many tiers and entries were read as the TextGrid says it has."""
    stated_tiers = STATED_TIERS.search(text)
    if not stated_tiers or int(stated_tiers[1]) != len(n_entries_by_tier):
        return False
    return [int(count) for count in STATED_ENTRIES.findall(text)] == n_entries_by_tier


def _parse_rttm(path: Path, text: str) -> dict[str, list[Span]]:
    speech: dict[str, list[Span]] = {}
    recordings = set()
    for number, line in enumerate(text.split("\n"), 1):
        fields = line.split()
        if not fields or fields[0].upper() != "SPEAKER":
            continue
        try:
            start_s = _rttm_seconds(fields[RTTM_START])
            length_s = _rttm_seconds(fields[RTTM_LENGTH])
            speaker = fields[RTTM_SPEAKER]
        except (ValueError, IndexError):
            raise DyadlinkError(
                f"Line {number} of {path} is not RTTM. It needs a start and a length in seconds as "
                "its fourth and fifth words, and the speaker as its eighth."
            ) from None
        speech.setdefault(speaker, []).append((start_s, start_s + length_s))
        recordings.add(fields[RTTM_RECORDING])
    if len(recordings) > 1:
        raise DyadlinkError(f"{path} labels {len(recordings)} recordings. Give each its own file.")
    return speech


def _rttm_seconds(field: str) -> float:
    seconds = float(field.replace(",", "."))
    if not 0 <= seconds < MAX_RTTM_S:
        raise ValueError(field)
    return seconds
