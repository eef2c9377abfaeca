"""Who speaks when, from a TextGrid or an RTTM file."""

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


def read_labels(path: Path) -> dict[str, list[Span]]:
    """By tier or by speaker."""
    text = read_text(path, MAX_MB, code_page="cp1252")
    if re.match(r'\s*File type\s*=\s*"ooTextFile', text, re.IGNORECASE):
        return _textgrid(path, text)
    if text.startswith("ooBinaryFile"):
        raise DyadlinkError(f"{path} is a binary TextGrid. In Praat, save it as a text file.")
    if found := _rttm(path, text):
        return found
    raise DyadlinkError(f"{path} is no TextGrid, and has no SPEAKER line of RTTM. Give one.")


def _textgrid(path: Path, text: str) -> dict[str, list[Span]]:
    remedy = "Open it in Praat, and save it anew as a text file."
    try:
        tiers = textgrid_io.parseTextgridStr(f"{text.strip()}\n", True)["tiers"]
        intervals = [
            (tier["name"], float(tier["xmax"]), [(float(a), float(b), c) for a, b, c in entries])
            for tier in tiers
            if tier["class"] == "IntervalTier" and (entries := tier["entries"]) is not None
        ]
    except Exception:  # praatio fails in many ways
        raise DyadlinkError(f"{path} is a damaged TextGrid. {remedy}") from None
    # praatio reads what there is of a file that was cut short, and says nothing.
    stated = re.search(r"<exists>\s*(?:size\s*=\s*)?(\d+)", text)
    is_cut = not stated or int(stated[1]) != len(tiers)
    if is_cut or _lacks_intervals(text, [len(tier["entries"]) for tier in tiers]):
        raise DyadlinkError(f"{path} is cut short or damaged. {remedy}")
    names = [name for name, _, _ in intervals]
    if twice := [name for name in names if names.count(name) > 1]:
        raise DyadlinkError(f'{path} has two tiers named "{twice[0]}". Rename one.')
    return {
        name: [(start_s, stop_s) for start_s, stop_s, label in own if fold(label) not in SILENT]
        for name, _, own in intervals
    }


def _lacks_intervals(text: str, counts: list[int]) -> bool:
    """A tier's class, name and two times are followed by how many it has."""
    stated = re.findall(r'"(?:Interval|Text)Tier"\s*\n(?:.*\S.*\n\s*){3}\D*(\d+)', text)
    return list(map(int, stated)) != counts


def _rttm(path: Path, text: str) -> dict[str, list[Span]]:
    speech: dict[str, list[Span]] = {}
    recordings = set()
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or words[0].upper() != "SPEAKER":
            continue
        try:
            start_s, length_s = (float(word.replace(",", ".")) for word in words[3:5])
            if not (0 <= start_s < 1e6 and 0 <= length_s < 1e6):
                raise ValueError
            speech.setdefault(words[7], []).append((start_s, start_s + length_s))
        except (ValueError, IndexError):
            raise DyadlinkError(
                f"Line {number} of {path} is no RTTM. It needs a start and a length in seconds as "
                "its fourth and fifth words, and the speaker as its eighth."
            ) from None
        recordings.add(words[1])
    if len(recordings) > 1:
        raise DyadlinkError(f"{path} labels {len(recordings)} recordings. Give each its own file.")
    return speech
