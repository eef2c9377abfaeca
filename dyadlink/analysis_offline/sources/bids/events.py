"""Takes the bad spans from an events.tsv, and warns of what else was changed in it."""

import math
from collections import defaultdict
from pathlib import Path
from urllib.parse import unquote

import mne

from dyadlink.config.sheets import Sheet, SheetRow, read_sheet
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.dataset import AlignedMarker
from dyadlink.export.formats.fif_annotations import SPECIAL_TO_MNE, description
from dyadlink.text import counted, fold, quote

REQUIRED = ("onset", "duration")
# An event's text is in the first of these that it fills.
TEXT_COLUMNS = ("trial_type", "stim_type", "value")
# A spreadsheet rounds what it saves.
ONSET_TOLERANCE_S = 0.001
# A bad span that outlasts the recording by more may be in milliseconds.
END_TOLERANCE_S = 2.0


def apply_events(raw: mne.io.BaseRaw, path: Path, markers: list[AlignedMarker]) -> list[str]:
    """Annotates the bad spans. Warns if the other events are not the exported `markers`."""
    sheet = read_sheet(path, REQUIRED, max_mb=None)
    sheet.require(REQUIRED)
    bad_events = []
    others = []
    warnings = []
    for row in sheet.rows((*REQUIRED, *TEXT_COLUMNS, "stim_file"), verbatim=TEXT_COLUMNS):
        onset_s = sheet.number(row, "onset")
        text = _text_of(row)
        if text and SPECIAL_TO_MNE.match(text):
            start_s, duration_s = _bad_span(sheet, row, raw.duration)
            bad_events.append((start_s, duration_s, text))
            if start_s + duration_s > raw.duration + END_TOLERANCE_S:
                warnings.append(
                    f"{sheet.where(row.line)} marks everything after {start_s:g} s as bad, since "
                    f"its duration is {duration_s:g} s."
                )
        elif text or "stim_file" not in row.cells:
            others.append((row.line, math.nan if onset_s is None else onset_s, text))
    if bad_events:
        onsets_s, durations_s, texts = zip(*bad_events, strict=True)
        raw.annotations.append([raw.first_time + s for s in onsets_s], durations_s, texts)
    inside = [marker for marker in markers if 0 <= marker.onset_s <= raw.duration]
    return warnings + _warn_of_changes(path, others, inside)


def _text_of(row: SheetRow) -> str:
    texts = (row.cells.get(column, "n/a") for column in TEXT_COLUMNS)
    return next((text for text in texts if text != "n/a"), "")


def _bad_span(sheet: Sheet, row: SheetRow, seconds: float) -> tuple[float, float]:
    """Returns its onset and its duration."""
    onset_s = sheet.number(row, "onset")
    duration_s = sheet.number(row, "duration") or 0.0
    if onset_s is None or duration_s < 0 or not -duration_s <= onset_s <= seconds:
        raise DyadlinkError(
            f"{sheet.where(row.line)} has a bad span that is not within the recording's "
            f"{seconds:g} s. Give its onset and its duration in seconds."
        )
    return onset_s, duration_s


def _warn_of_changes(
    path: Path, events: list[tuple[int, float, str]], markers: list[AlignedMarker]
) -> list[str]:
    """Takes each event's line, onset and text."""
    unmatched_s = defaultdict(list)
    for marker in markers:
        unmatched_s[fold(description(marker.text))].append(marker.onset_s)
    added = []
    for line, onset_s, text in events:
        onsets_s = unmatched_s[fold(unquote(text))]
        near_s = (s for s in onsets_s if abs(s - onset_s) <= ONSET_TOLERANCE_S)
        match_s = next(near_s, None)
        if match_s is None:
            added.append(f"{quote(text)} on line {line}")
        else:
            onsets_s.remove(match_s)
    if added:
        return [
            f"{path} has {counted(len(added), 'event')} that the export did not, such as "
            f"{added[0]}. Blocks are taken from export.json, and an event that you add counts "
            "only if its trial_type begins with BAD."
        ]
    if n_removed := sum(map(len, unmatched_s.values())):
        return [
            f"{path} lacks {counted(n_removed, 'marker')} of the export's, which are used all the "
            "same. To leave a block out, cover it with an event whose trial_type is BAD."
        ]
    return []
